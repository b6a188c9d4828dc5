"""The mean time to the same targets: both kinds of stopping, the best fixed sample, the SPRT and the lower bound.

The 14-bus case needs PYPOWER.
"""

import functools
import itertools
import time
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np

import sjde_jax as sj


def example(name: str, targets: sj.Targets | None = None) -> tuple[Any, ...]:
    problem = sj.read_problem(name)
    return problem.model, targets or problem.targets, problem.design, 100


def fourteen_bus() -> tuple[Any, ...]:
    from pypower.case14 import case14

    return common.distinguishable_outages(sj.grid.read_case(case14()), 0.1**2).model, sj.Targets(0.1), None, 200


PROBLEMS = {
    "LQG, H = I": lambda: (sj.read_problem("lqg").model, sj.Targets(0.01, mse=0.5), np.eye(3), 100),
    "LQG, random H": functools.partial(example, "lqg", sj.Targets(0.01, mse=0.5)),
    "LQG, tight MSE": functools.partial(example, "lqg"),
    "radio": functools.partial(example, "radio"),
    "4-bus grid": functools.partial(example, "grid4"),
    "14-bus grid": fourteen_bus,
}


class MultipleSPRT(sj.Rule):
    """Stops when the likeliest hypothesis has these log odds against all the others together."""

    def __init__(self, log_odds: float) -> None:
        self.log_odds = log_odds

    def step(self, state: Any, time: Any, belief: sj.Belief) -> tuple[Any, Any]:
        return state, belief.probs.max() >= jax.nn.sigmoid(self.log_odds)

    def decide(self, state: Any, belief: sj.Belief) -> tuple[Any, Any]:
        return belief.probs.argmax(), jnp.asarray(belief.means)[belief.probs.argmax()]


def meets(study: sj.Study, targets: sj.Targets) -> Any:
    """By the estimates alone, with no margin, which favours the rival."""
    pairs = [
        (study.error_probs, targets.error),
        (study.mse, targets.mse),
        (study.mse_if_correct, targets.mse_if_correct),
    ]
    return np.all([~np.any(values > limits, -1) for values, limits in pairs if limits is not None], 0)


def fastest_sprt(key: jax.Array, trials: int, model: Any, targets: sj.Targets, design: Any, horizon: int) -> Any:
    """Its mean time and standard error, on the trials that chose it; NaN if no thresholds meet the targets."""
    weights, found = sj.Weights(np.ones(model.num_hypotheses)), [(np.nan, np.nan)]

    def simulate(rule: sj.Rule) -> sj.Study:
        return sj.simulate(key, model, weights, None, design, trials, horizon, rule=rule, progress=False)

    if model.num_hypotheses > 2:
        low, high = 0.0, 15.0
        for _ in range(9):
            study = simulate(MultipleSPRT(middle := (low + high) / 2))
            low, high = (low, middle) if meets(study, targets) else (middle, high)
            found += [(study.mean_time, study.mean_time_stderr)] * int(high == middle)
        return found[-1]
    centre = np.full(2, 5.0)
    for span in (8.0, 1.4):
        widths = centre * np.array(list(itertools.product(np.geomspace(1 / span, span, 12), repeat=2)))
        study = simulate(sj.baselines.SPRT(-widths[:, 0], widths[:, 1]))
        times = np.where(meets(study, targets), study.mean_time, np.inf)
        if np.isfinite(times[best := times.argmin()]):
            centre, found = widths[best], [*found, (times[best], study.mean_time_stderr[best])]
    return min(found[1:], default=found[0])


def compare(key: jax.Array, trials: int, *problem: Any) -> dict[str, Any]:
    """Plans are timed on fresh trials, and count only if they were met."""
    keys, figures, seconds = jax.random.split(key, 4), {}, {}
    trials = 2 * trials // problem[0].num_hypotheses
    draws = 2**12 if problem[0].num_hypotheses > 10 else None  # the default would spend minutes on the last step
    for name, stop_on in (("paper's rule", "design"), ("on the readings", "readings")):
        started = time.perf_counter()
        plan = sj.plan(keys[0], *problem, stop_on=stop_on, num_draws=draws, progress=False)
        seconds[name], study = (
            time.perf_counter() - started,
            plan.simulate(keys[1], trials * (5 if problem[0].num_hypotheses == 2 else 1), progress=False),
        )
        figures[name] = (study.mean_time, study.mean_time_stderr) if plan.met else (np.nan, np.nan)
    fixed = figures["paper's rule"][0]
    if callable(problem[2]):  # a plan with one look is a fixed sample with tuned weights
        sizes = range(int(fixed), problem[3] + 1)
        fixed = next(
            (t for t in sizes if sj.plan(keys[0], *problem, looks=[t], num_paths=512, progress=False).met), np.nan
        )
    rivals = {"fixed sample": (fixed, 0.0), "SPRT": fastest_sprt(keys[2], trials, *problem)}
    figures = rivals | figures | {"lower bound": plan.lower_bound(keys[3], progress=False)}
    return {name: (*map(float, pair), seconds.get(name)) for name, pair in figures.items()}


def described(mean_time: float, stderr: float, seconds: float | None) -> str:
    """A fixed time is exact, and shows no error."""
    if np.isnan(mean_time):
        return "misses the targets"
    text = f"{mean_time:.2f} ± {stderr:.2g}" if stderr else f"{mean_time:g}"
    return text + (f" (planned in {seconds:.0f} s)" if seconds else "")


def main() -> None:
    parser = common.parser(__doc__, 10_000, 500, "trials for two hypotheses; larger problems get fewer")
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), metavar="NAME")
    options, key = common.options_of(parser)
    figure, axes = common.panels(len(options.only), columns=3)
    rows = []
    for name, ax in zip(options.only, np.ravel(axes), strict=False):
        figures = compare(key, options.size, *PROBLEMS[name]())
        print(name, *(f"  {rule}: {described(*figure)}" for rule, figure in figures.items()), sep="\n", flush=True)
        times, stderrs, _ = zip(*figures.values(), strict=True)
        drawn = ax.barh(
            list(figures), np.nan_to_num(times), xerr=2 * np.nan_to_num(stderrs), color=["0.7", "0.7", "C0", "C1", "C2"]
        )
        ax.bar_label(drawn, [f"{x:.1f}" if np.isfinite(x) else "misses the targets" for x in times], padding=3)
        ax.set(title=name, xlabel="mean time", xlim=(0, 1.15 * np.nanmax(times)))
        ax.invert_yaxis()
        rows += [
            {"problem": name, "rule": rule, "mean_time": x, "stderr": e, "planning_seconds": s}
            for rule, (x, e, s) in figures.items()
        ]
    common.save(options, "stopping", figure, rows)


if __name__ == "__main__":
    main()
