"""What tuning buys on the LQG example: fewer samples than the paper's weights, and the whole error trade-off."""

import common
import jax
import jax.numpy as jnp
import numpy as np

import sjde_jax as sj

STEPS = 100

options, key = common.options_of(common.parser(__doc__, 20_000, 1000))
problem, (key, fresh_key) = sj.read_problem("lqg"), jax.random.split(key)
model, design, targets = problem.model, problem.design, problem.targets

plan = sj.plan(key, model, targets, design, STEPS)
tuned = sj.simulate(fresh_key, model, plan.weights, [plan.alpha], design, options.size, STEPS)
print(plan, "\nIn a fresh simulation:", tuned, "\nerrors", tuned.error_probs, "mse", tuned.mse)


@jax.jit
def with_the_papers_weights(alpha: float) -> dict[str, jax.Array]:
    """Each path's stopping time, and the operating point there. That is far less noisy than counting errors."""

    def on_path(key: jax.Array) -> dict[str, jax.Array]:
        Hs = design(key, STEPS)
        time = sj.run(key, model, problem.weights, alpha, jnp.zeros(STEPS), Hs, num_draws=2**12).time
        information = model.information(Hs * (jnp.arange(STEPS) < time)[:, None, None])
        cost = sj.optimal_cost(key, model, problem.weights, information, 2**12)
        return {"mean_time": time, "error": cost.error_probs[0], "mse": cost.mse.max()}

    return jax.lax.map(on_path, jax.random.split(key, options.size // 50))


def summary(alpha: float) -> dict[str, float]:
    row = {"alpha": alpha}
    for name, values in with_the_papers_weights(alpha).items():
        row |= {name: float(values.mean()), f"{name}_stderr": float(values.std(ddof=1) / len(values) ** 0.5)}
    return row


# The paper's weights are symmetric, so both errors must fall below the stricter bound.
untuned = [summary(alpha) for alpha in np.geomspace(0.3, 0.1, 16)]
enough = [row for row in untuned if row["error"] <= targets.error.min() and row["mse"] <= targets.mse.min()]
print("The paper's weights first meet the targets at", enough[0])


def neyman_pearson(u: float, false_alarm: float) -> dict:
    bounds = sj.Targets(error=[false_alarm, None])
    return {"model": model, "targets": bounds, "information": u, "minimize": sj.Weights([0, 1])}


swept = sj.sweep(key, neyman_pearson, {"u": [1, 3, 10], "false_alarm": [0.002, 0.005, 0.01, 0.03, 0.1]})
swept.to_csv(options.output / "tuning_sweep.csv")

figure, (times, curves) = common.panels(2)
mean_times, errors, stderrs = np.array(
    [[row[name] for row in untuned] for name in ("mean_time", "error", "error_stderr")]
)
times.errorbar(mean_times, errors, 2 * stderrs, label="the paper's weights")
common.bars(times, tuned.mean_time, tuned, "error_probs", (..., 0), label="planned")
times.axhline(targets.error[0], color="0.5", linestyle=":", label="target")
times.set(xlabel="mean stopping time", ylabel="error under $H_0$")
times.legend()
sj.plots.trade_off(swept, "error[0]", "error[1]", by="u", ax=curves).set(xscale="log", yscale="log", title="U = u I")
common.save(
    options, "tuning", figure, common.study_rows(tuned, rule="planned") + [{"rule": "paper"} | row for row in untuned]
)
