"""The paper's second figure: SJDE against ML detection then MMSE on the 4-bus grid, with each hypothesis's errors."""

import common

import sjde_jax as sj

ALPHAS = [1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2]
RULES = {
    "SJDE": sj.SJDE(2**16),
    "ML, until its own cost is alpha": sj.baselines.ML(2**16, stop_on_own_cost=True),
    "ML at SJDE's stopping time": sj.baselines.ML(2**16),
}

options, key = common.options_of(common.parser(__doc__, 10_000, 256))
problem = sj.read_problem("grid4")
sjde, own, same_time = studies = [
    sj.simulate(key, problem.model, problem.weights, ALPHAS, None, options.size, rule=rule) for rule in RULES.values()
]

figure, (times, costs, errors) = common.panels(3)
names = list(RULES)
for name, study in ((names[0], sjde), (names[1], own)):
    sj.plots.stopping_time_against_alpha(study, name, ax=times)
for name, study, line in ((names[0], sjde, "-"), (names[2], same_time, "--")):
    common.bars(costs, study.mean_time, study, "cost", label=name, linestyle=line)
    for i in range(5):
        label = f"$H_{i}$" if study is sjde else None
        common.bars(errors, study.mean_time, study, "error_probs", (..., i), color=f"C{i}", linestyle=line, label=label)
costs.set(xlabel="stopping time", ylabel="realised cost")
errors.set(xlabel="stopping time", ylabel="error rate", title="SJDE solid, ML dashed")
costs.legend()
errors.legend()
rows = [row for name, study in zip(names, studies, strict=True) for row in common.study_rows(study, rule=name)]
print(*(f"{name}\n{study}" for name, study in zip(names, studies, strict=True)), sep="\n")
common.save(options, "grid_ml", figure, rows)
