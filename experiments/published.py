"""Exact plans beside published designs, at the same looks and errors.

The group-sequential figures are those of gsDesign 3.9.0's `gsDesign(k=5, test.type=1)` and `test.type=3`. Simon's
optimal design stops at 3 or fewer of 13, and rejects at more than 12 of 43. The Kiefer-Weiss figures are rows of
results.csv in tosinabase/Kiefer-Weiss, with their errors rounded up.
"""

import time
from typing import Any, NamedTuple

import common
import numpy as np

import sjde_jax as sj


class Design(NamedTuple):
    model: sj.Model
    errors: list[float | None]
    max_time: int
    time_weights: list[float]
    published_time: float
    looks: list[int] | None = None


def kiefer_weiss(chances: list[float], errors: list[float], max_time: int, published_time: float) -> Design:
    """The time counts at a third chance, about which nothing need be decided."""
    return Design(sj.Binomial(chances), [*errors, None], max_time, [0, 0, 1], published_time)


DESIGNS = {
    "five looks, efficacy only": Design(sj.LinearGaussian([0, 1.466541], 0), [0.025, 0.1], 5, [0, 1], 3.5987),
    "five looks, with futility": Design(sj.LinearGaussian([0, 1.498883], 0), [0.025, 0.1], 5, [1, 1], 3.0264),
    "Simon's two stages": Design(sj.Binomial([0.2, 0.4]), [0.05, 0.2], 43, [1, 0], 20.5803, [13, 43]),
    "Kiefer-Weiss, 0.05 or 0.15": kiefer_weiss([0.05, 0.15, 0.076846], [0.1006624, 0.0996866], 128, 38.6189),
    "Kiefer-Weiss, 0.2 or 0.3": kiefer_weiss([0.2, 0.3, 0.244989], [0.0499731, 0.0500255], 539, 142.5027),
    "Kiefer-Weiss, 0.4 or 0.5": kiefer_weiss([0.4, 0.5, 0.44953], [0.00100008, 0.00100001], 1558, 726.3268),
}


def compare(key: Any, design: Design) -> tuple[sj.Plan, dict[str, Any]]:
    options = {"stop_on": "readings", "looks": design.looks, "time_weights": design.time_weights, "progress": False}
    started = time.perf_counter()
    plan = sj.plan(key, design.model, sj.Targets(design.errors), 1, design.max_time, **options)
    seconds = time.perf_counter() - started
    return plan, {
        "outcome": plan.outcome,
        "published": design.published_time,
        "mean_time": round(plan.mean_time, 4),
        "lower_bound": round(plan.lower_bound(key, progress=False).value, 4),
        "planning_seconds": round(seconds, 2),
    }


def main() -> None:
    options, key = common.options_of(common.parser(__doc__, len(DESIGNS), 3, "how many of the designs"))
    names = list(DESIGNS)[: options.size]
    (figure, axes), rows = common.panels(len(names), columns=3), []
    for name, ax in zip(names, np.ravel(axes), strict=False):
        plan, figures = compare(key, DESIGNS[name])
        rows.append({"design": name} | figures)
        print(*(f"{heading}: {value}" for heading, value in rows[-1].items()), sep=", ", flush=True)
        low, high = np.asarray(plan.model.means[:2, 0])
        xs = np.linspace(low - (high - low) / 3, high + (high - low) / 3, 21)
        sj.plots.operating_curve(plan.operating_curve(key, xs), "mean_time", ax=ax).set_title(name)
    common.save(options, "published", figure, rows)


if __name__ == "__main__":
    main()
