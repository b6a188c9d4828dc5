"""Line outages in any MATPOWER case: the offline stopping time, then SJDE beside ML detection and MMSE."""

import time
from pathlib import Path

import common
import numpy as np

import sjde_jax as sj

parser = common.parser(__doc__, 512, 16, "trials per hypothesis")
parser.add_argument("case", type=Path, help="a .m or .mat file")
parser.add_argument("--noise", type=float, default=0.1, help="the meters' standard deviation, per unit (default 0.1)")
parser.add_argument("--angle", type=float, default=1.0, help="degrees of RMS angle error that cost as much as an error")
parser.add_argument("--alpha", type=float, default=0.1, help="the target for the mean cost per hypothesis")
options, key = common.options_of(parser)

try:
    problem = sj.grid.outage_problem(sj.grid.read_case(options.case), noise_var=options.noise**2)
    model, count = problem.model, len(problem.hypotheses)
    weights = sj.Weights(np.ones(count) / count, 1 / (count * model.num_params * np.radians(options.angle) ** 2))
    print(f"{count} hypotheses, {len(problem.meters)} meters; islanding lines left out: {', '.join(problem.islanding)}")
    started = time.perf_counter()
    stop = sj.stopping_time(key, model, weights, options.alpha)
except sj.InputError as error:
    raise SystemExit(str(error)) from error
print(f"Stopping time {stop.time} (reached: {stop.reached}), found in {time.perf_counter() - started:.0f} s")

figure, axes = common.panels(3)
rows = []
# With b = 0 the optimal rule is ML detection followed by the MMSE estimate.
for ax, (name, used) in zip(axes, {"SJDE": weights, "ML then MMSE": sj.Weights(weights.a)}.items(), strict=False):
    study = sj.simulate(key, model, used, None, None, options.size, rule=sj.baselines.FixedSample(stop.time))
    sj.plots.decision_matrix(study, problem.hypotheses, ax=ax).set_title(f"{name}, T = {stop.time}")
    common.bars(axes[2], np.arange(count), study, "mse", label=name, linestyle="")
    for field in ("error_probs", "mse"):
        stderr = np.linalg.norm(getattr(study, field + "_stderr")) / count
        print(f"{name}: mean {field} {getattr(study, field).mean():.4g} ± {stderr:.1g}")
    fields = [field + end for field in ("error_probs", "mse", "decision_probs") for end in ("", "_stderr")]
    rows += [
        {"rule": name, "time": stop.time, "outage": outage, **{field: getattr(study, field)[j] for field in fields}}
        for j, outage in enumerate(problem.hypotheses)
    ]
axes[2].set(xlabel="hypothesis", ylabel="state MSE (rad²)", yscale="log")
axes[2].legend()
common.save(options, f"grid_{options.case.stem}", figure, rows)
