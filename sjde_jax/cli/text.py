"""Results as readable tables."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sjde_jax._core.display import as_text, with_error
from sjde_jax._core.types import Array
from sjde_jax.planning.analysis.analysing import Analysis
from sjde_jax.planning.results import Tuned
from sjde_jax.sequential.result import RunResult
from sjde_jax.sequential.study import Study


def _numbers(values: Any) -> str:
    return np.array2string(np.asarray(values), precision=5, separator=", ", max_line_width=100, threshold=10**4)


def study(result: Study, labels: Sequence[str]) -> str:
    if np.ndim(result.alpha):
        levels = (jax.tree.map(operator.itemgetter(k), result) for k in range(len(result.alpha)))
        return "\n\n".join(study(level, labels) for level in levels)
    names = ("mean_time", "mean_cost", "cost", "truncated_share")
    summary = [[name, with_error(result, name)] for name in names if getattr(result, name) is not None]
    columns = ("error_probs", "mse", "mse_if_correct")
    rows = [[label, *(with_error(result, name, i) for name in columns)] for i, label in enumerate(labels)]
    alpha = "" if np.isnan(result.alpha) else f"alpha = {result.alpha:g}, "
    heading = f"{alpha}{result.num_trials:,} trials per hypothesis (± one standard error)"
    return f"{heading}\n{as_text([summary, [['true', *columns], *rows], *result._choice_tables(labels)])}"


def tuned(result: Tuned) -> str:
    b = np.asarray(result.weights.b)
    shown = f"diagonal {_numbers(b.diagonal())}" if np.array_equal(b, np.diag(b.diagonal())) else _numbers(b)
    return f"{as_text(result._tables())}\n\n  a = {_numbers(result.weights.a)}\n  b = " + shown.replace(
        "\n", "\n      "
    )


def run(result: RunResult, alpha: Array, labels: Sequence[str], named: dict[str, Any]) -> str:
    on_cost = not np.isnan(alpha)
    awaited = f"the cost reached alpha = {alpha:g}" if on_cost else "the rule stopped"
    verdict = {
        "stopped": f"stopped: the cost has reached alpha = {alpha:g}" if on_cost else "stopped by the plan's rule",
        "truncated": "cut off at the plan's max_time, and decided there as the plan assumed",
        "needs_more_data": f"the data ended before {awaited}; best decision so far:",
        "below_floor": f"alpha = {alpha:g} is below the floor, so no data can reach it; best decision so far:",
    }[result.status]
    rows = [["time", str(result.time)], ["outage" if named else "decision", labels[int(result.decision)]]]
    rows += [[name, with_error(result, name)] for name in ("cost", "floor") if on_cost]
    if result.noise_level is not None:
        rows += [["noise_level", f"{result.noise_level:.5g}"], ["raw_estimate", _numbers(result.raw_estimate)]]
    if result.choices is not None:
        rows += [["choices", _numbers(result.choices[: int(result.time)])], ["spent", f"{result.spent:g}"]]
        rows += [] if result.stopped else [["next_choice", str(result.next_choice)]]
    angles = [[f"bus {bus}", f"{angle:.4f}°"] for bus, angle in named.get("angles_in_degrees", {}).items()]
    return f"{verdict}\n{as_text([rows + (angles or [['estimate', _numbers(result.estimate)]])])}"


def analysis(found: Analysis, has_arms: bool) -> str:
    what = "The second arm's rate less the first's" if has_arms else "x"
    return f"{what}, allowing for the stop (± the error of the computation):\n{as_text(found._tables())}"
