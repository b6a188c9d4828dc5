"""What tuning buys on the LQG example: fewer samples than the paper's weights, and the whole error trade-off."""

import common
import jax
import numpy as np

import sjde_jax as sj

options, key = common.options_of(common.parser(__doc__, 50_000, 1000))
problem, (key, fresh_key) = sj.read_problem("lqg"), jax.random.split(key)
model, design, targets = problem.model, problem.design, problem.targets

plan = sj.plan(key, model, targets, design)
tuned = sj.simulate(fresh_key, model, plan.weights, [plan.alpha], design, options.size)
print(plan, "\nIn a fresh simulation:", tuned, "\nerrors", tuned.error_probs, "mse", tuned.mse)

# The paper's weights are symmetric, so they must push both errors below the stricter bound.
untuned = sj.simulate(fresh_key, model, problem.weights, np.geomspace(0.3, 0.06, 12), design, options.size)
errors = untuned.error_probs.mean(1)
meets = (errors <= targets.error.min()) & (untuned.mse <= targets.mse[None]).all(1)
print("The paper's weights meet the targets at mean T =", untuned.mean_time[meets][:1])


def neyman_pearson(u: float, false_alarm: float) -> dict:
    bounds = sj.Targets(error=[false_alarm, None])
    return {"model": model, "targets": bounds, "information": u, "minimize": sj.Weights([0, 1])}


swept = sj.sweep(key, neyman_pearson, {"u": [1, 3, 10], "false_alarm": [0.002, 0.005, 0.01, 0.03, 0.1]})
swept.to_csv(options.output / "tuning_sweep.csv")

figure, (times, curves) = common.panels(2)
common.bars(times, untuned.mean_time, untuned, "error_probs", (..., 0), label="the paper's weights")
common.bars(times, tuned.mean_time, tuned, "error_probs", (..., 0), label="planned")
times.axhline(targets.error[0], color="0.5", linestyle=":", label="target")
times.set(xlabel="mean stopping time", ylabel="error under $H_0$")
times.legend()
sj.plots.trade_off(swept, "error[0]", "error[1]", by="u", ax=curves).set(xscale="log", yscale="log", title="U = u I")
common.save(
    options, "tuning", figure, common.study_rows(tuned, rule="planned") + common.study_rows(untuned, rule="paper")
)
