"""Plans for two arms beside gsDesign's, for 0.10 against 0.15 with one-sided errors of 0.025 and a power of 0.8.

The rival is gsDesign 3.9.0's `gsDesign(k=5, test.type=3, beta=0.2, n.fix=nBinomial(0.15, 0.1, beta=0.2))`, with the
pooled Z of its `testBinomial`. Its futility bound is binding, as a plan's is. Every figure here is summed over all the
pairs of counts, so it does not rest on the planner's own sums.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any

import common
import jax
import numpy as np
from scipy import stats

import sjde_jax as sj

BATCH, LOOKS, GO_ON = 146, 5, -1  # in each arm; gsDesign asks for 291.9 in the two together
UPPER = [3.25267, 2.98604, 2.69133, 2.36979, 1.97071]
LOWER = [-0.8671127, -0.0564313, 0.6446898, 1.2990231, 1.97071]
NULL, LIFT = sj.Segment([0.03, 0.03], [0.3, 0.3]), [0.1, 0.15]
# Lifts that are as hard to see as `LIFT`, since they are as far apart on the scale of the arcsine. Segments join them.
BASELINES = np.array([0.05, 0.063, 0.08, 0.1, 0.127, 0.16, 0.2])
LIFTS = np.c_[BASELINES, np.sin(np.arcsin(BASELINES**0.5) + np.ptp(np.arcsin(np.sqrt(LIFT)))) ** 2]
ALONG = [sj.Segment(*ends) for ends in itertools.pairwise(LIFTS)]
AT_ONE, AT_ANY = [[0.1, 0.1], LIFT], [sj.Segment([0.05, 0.05], [0.2, 0.2]), sj.Segment(LIFTS[0], LIFTS[-1])]
# The priors, where the power must hold, and the looks.
PLANS = {
    "power at 0.10": (AT_ONE, LIFT, LOOKS),
    "power from 0.05 to 0.20": (AT_ANY, ALONG, LOOKS),
    "the same, with eight looks": (AT_ANY, ALONG, 8),
}
Actions = Callable[[int, np.ndarray], np.ndarray]  # at a look, for pairs of sums


def rivals_actions(look: int, sums: np.ndarray) -> np.ndarray:
    size = BATCH * (look + 1)
    pooled = sums.mean(-1) / size
    z = (sums[..., 1] - sums[..., 0]) / np.sqrt(2 * size * pooled * (1 - pooled)).clip(1e-9)
    return np.where(z >= UPPER[look], 1, np.where(z <= LOWER[look], 0, GO_ON))


def actions_of(plan: sj.Plan) -> Actions:
    """A plan counts time in trials, so one step of several batches lands on that look's row."""
    run = jax.jit(jax.vmap(plan.run, (0, None)))

    def actions(look: int, sums: np.ndarray) -> np.ndarray:
        result = run(sums.reshape(-1, 1, 2), np.full(2, BATCH * (look + 1.0)))
        return np.where(result.stopped | (look == plan.max_time - 1), result.decision, GO_ON).reshape(sums.shape[:2])

    return actions


def exact_figures(actions: Actions, looks: int, xs: np.ndarray) -> np.ndarray:
    """[2, points]: the chance of deciding for a lift, and the mean size of both arms together."""
    counts = np.arange(int(stats.binom.isf(1e-12, BATCH * looks, xs.max())) + 1.0)
    sums, found = np.stack(np.meshgrid(counts, counts, indexing="ij"), -1), []
    tables = [actions(look, sums.clip(0, BATCH * (look + 1))) for look in range(looks)]
    for x in xs:
        first, second = (stats.binom.pmf(counts[:, None] - counts, BATCH, rate) for rate in x)
        going, lifts, size = 1.0 * (sums.sum(-1) == 0), 0.0, 0.0
        for table in tables:
            size, going = size + 2 * BATCH * going.sum(), first @ going @ second.T
            lifts, going = lifts + going[table == 1].sum(), going * (table == GO_ON)
        found.append((lifts, size))
    return np.transpose(found)


def planned(key: Any, priors: list[Any], lifts: Any, looks: int) -> sj.Plan:
    model, targets = sj.Binomial(priors), sj.Targets([0.025, 0.2], at=[NULL, lifts])
    return sj.plan(key, model, targets, BATCH, looks, stop_on="readings", progress=False)


def main() -> None:
    options, key = common.options_of(common.parser(__doc__, len(PLANS), 1, "how many of our plans"))
    designs, seconds, outcomes = {"gsDesign": (rivals_actions, LOOKS)}, {}, {}
    for name in list(PLANS)[: options.size]:
        started, plan = time.perf_counter(), planned(key, *PLANS[name])
        designs[name], seconds[name] = (actions_of(plan), plan.max_time), round(time.perf_counter() - started)
        outcomes[name] = plan.outcome
        print(plan)
    baselines, (figure, axes), rows = np.linspace(0.03, 0.3, 271), common.panels(2), []
    for name, (actions, looks) in designs.items():
        alarms, sizes = exact_figures(actions, looks, np.c_[baselines, baselines])
        powers, lifted_sizes = exact_figures(actions, looks, np.vstack([LIFT, *np.linspace(LIFTS[:-1], LIFTS[1:], 9)]))
        at = np.argmin(abs(baselines - 0.1))
        figures = {"false_alarms": alarms[at], "worst_false_alarms": alarms.max(), "size_if_equal": sizes[at]}
        figures |= {"size_if_lifted": lifted_sizes[0], "power": powers[0], "least_power": powers.min()}
        rows.append({"design": name, "outcome": outcomes.get(name), "seconds": seconds.get(name)} | figures)
        print(name, *(f"{heading}: {value:.5g}" for heading, value in figures.items()), seconds.get(name), sep=", ")
        for ax, values, label in zip(axes, (alarms, sizes), ("false alarms", "mean size"), strict=True):
            ax.plot(baselines, values, label=name)
            ax.set(xlabel="the rate of both arms", ylabel=label)
    axes[0].axhline(0.025, color="grey", linestyle=":")
    axes[1].legend(loc="lower center", fontsize="small")
    axes[1].set_ylim(0)
    common.save(options, "two_arms", figure, rows)


if __name__ == "__main__":
    main()
