"""Results as readable tables."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sjde_jax.sequential.procedure import RunResult
from sjde_jax.sequential.study import Study
from sjde_jax.tuning.results import Tuned


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _with_error(result: Any, name: str, index: Any = ()) -> str:
    return f"{getattr(result, name)[index]:.4g} ± {getattr(result, f'{name}_stderr')[index]:.2g}"


def _numbers(values: Any) -> str:
    return np.array2string(np.asarray(values), precision=5, separator=", ", max_line_width=100, threshold=10**4)


def study(result: Study, labels: Sequence[str]) -> str:
    if np.ndim(result.alpha):
        levels = (jax.tree.map(operator.itemgetter(k), result) for k in range(len(result.alpha)))
        return "\n\n".join(study(level, labels) for level in levels)
    summary = [[name, _with_error(result, name)] for name in ("mean_time", "cost", "truncated_share")]
    columns = ("error_probs", "mse", "mse_if_correct")
    rows = [[label, *(_with_error(result, name, i) for name in columns)] for i, label in enumerate(labels)]
    heading = f"alpha = {result.alpha:g}, {result.num_trials:,} trials per hypothesis (± one standard error)"
    return "\n".join([heading, _table(summary), "", _table([["true", *columns], *rows])])


def tuned(result: Tuned) -> str:
    b = np.asarray(result.weights.b)
    shown = f"diagonal {_numbers(b.diagonal())}" if np.array_equal(b, np.diag(b.diagonal())) else _numbers(b)
    return f"{result}\n  a = {_numbers(result.weights.a)}\n  b = " + shown.replace("\n", "\n      ")


def run(result: RunResult, alpha: Any, labels: Sequence[str], named: dict[str, Any]) -> str:
    verdict = {
        "stopped": f"stopped: the cost has reached alpha = {alpha:g}",
        "needs_more_data": f"the data ended before the cost reached alpha = {alpha:g}; best decision so far:",
        "below_floor": f"alpha = {alpha:g} is below the floor, so no data can reach it; best decision so far:",
    }[result.status]
    rows = [["time", str(result.time)], ["outage" if named else "decision", labels[int(result.decision)]]]
    rows += [[name, _with_error(result, name)] for name in ("cost", "floor")]
    angles = [[f"bus {bus}", f"{angle:.4f}°"] for bus, angle in named.get("angles_in_degrees", {}).items()]
    return f"{verdict}\n{_table(rows + (angles or [['estimate', _numbers(result.estimate)]]))}"
