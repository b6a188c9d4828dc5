"""The paper's first figure, SJDE against the SPRT, with the best fixed sample; and a case that the SPRT wins."""

import common
import jax

import sjde_jax as sj

ALPHAS = [0.8, 0.6, 0.4, 0.3, 0.2, 0.1, 0.05]

parser = common.parser(__doc__, 10_000, 256)
parser.add_argument("--horizon", type=int, default=300, help="where the SPRT is cut off (default 300)")
options, key = common.options_of(parser)
problem, (calibration_key, key) = sj.read_problem("lqg"), jax.random.split(key)
arguments = (problem.model, problem.weights, ALPHAS, problem.design, options.size, options.horizon)

sprt = sj.baselines.calibrate_sprt(calibration_key, *arguments)
fixed = sj.baselines.best_fixed_sample(calibration_key, *arguments[:4], options.horizon)
rules = {"SJDE": None, "SPRT then MMSE": sprt, "best fixed sample": fixed}
studies = {name: sj.simulate(key, *arguments, rule=rule) for name, rule in rules.items()}

figure, (times, costs, truncated) = common.panels(3)
rows = []
for name, study in studies.items():
    sj.plots.stopping_time_against_alpha(study, name, ax=times)
    common.bars(costs, ALPHAS, study, "cost", label=name)
    common.bars(truncated, ALPHAS, study, "truncated_share")
    rows += common.study_rows(study, rule=name)
    print(name, study, sep="\n")
for row, threshold in zip(rows[len(ALPHAS) : 2 * len(ALPHAS)], sprt.upper, strict=True):
    row["log_threshold"] = threshold
points = (sj.LinearGaussian([-0.25, 0.25], 0), sj.Weights([1, 1]), [0.02], 1.0, options.size, options.horizon)
for name, rule in {"SJDE": None, "SPRT": sj.baselines.calibrate_sprt(calibration_key, *points)}.items():
    print(f"Two points, {name}", study := sj.simulate(key, *points, rule=rule), sep="\n")
    rows += common.study_rows(study, rule=f"two points, {name}")
times.set(yscale="log", title=f"SPRT horizon: t = {options.horizon}")
costs.axline((0, 0), slope=1, color="0.6", linestyle=":")
costs.set(xlabel=r"$\alpha$", ylabel="realised cost")
truncated.set(xlabel=r"$\alpha$", ylabel=f"share cut off at t = {options.horizon}")
common.save(options, "lqg_sprt", figure, rows)
