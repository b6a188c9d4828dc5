"""Operating points with their standard errors."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.linalg import safe_divide
from sjde_jax._core.pytree import pytree, static
from sjde_jax.cost.kernel import Points
from sjde_jax.rule.weights import error_probs


@pytree
class OperatingPoint:
    """What a rule achieves. Each field has its standard error beside it, named `<field>_stderr`.

    Attributes:
        decision_probs: [J, J], P_i(d = j).
        estimation_costs: [J, J], E_i[loss 1{d = j}].
        error_probs: [J], P_i(d != i).
        mse: [J], E_i[loss] whatever is decided.
        mse_if_correct: [J], E_i[loss | d = i]; NaN where H_i is never recognised.
    """

    decision_probs: Array
    decision_probs_stderr: Array
    estimation_costs: Array
    estimation_costs_stderr: Array
    error_probs: Array
    error_probs_stderr: Array
    mse: Array
    mse_stderr: Array
    mse_if_correct: Array
    mse_if_correct_stderr: Array


@pytree
class Cost(OperatingPoint):
    """A combined cost `value` with its `stderr`, from `num_draws` draws per hypothesis, and its `OperatingPoint`."""

    value: Array
    stderr: Array
    num_draws: int = static()

    def __repr__(self) -> str:
        return f"Cost(value={self.value}, stderr={self.stderr}, error_probs={self.error_probs}, mse={self.mse}, ...)"


def mean_and_stderr(replicates: Array) -> tuple[Array, Array]:
    """Over the first axis. The error includes a floor for rounding, which many draws would otherwise undercut."""
    count, mean = len(replicates), replicates.mean(0)
    replicates = lax.stop_gradient(replicates)
    unit = jnp.abs(replicates).max(0)  # squares of very small or large costs would leave float32
    scaled = safe_divide(replicates, unit[None])
    variance = scaled.var(0, ddof=1) / count if count > 1 else jnp.full_like(unit, jnp.nan)
    return mean, unit * jnp.sqrt(variance + (8 * jnp.finfo(mean.dtype).eps * scaled.mean(0)) ** 2)


def point_fields(points: Points) -> dict[str, Any]:
    """The fields of an `OperatingPoint`, from independent replicates."""
    probs, costs = points
    right, right_costs = (jnp.diagonal(part, axis1=1, axis2=2) for part in points)
    recognised = right.mean(0)
    ratio = safe_divide(right_costs.mean(0), recognised)
    # The delta method: these have the ratio as their mean, and its variance.
    linearised = ratio[None] + safe_divide(right_costs - ratio[None] * right, recognised[None])
    replicates = {
        "decision_probs": probs,
        "estimation_costs": costs,
        "error_probs": error_probs(probs),
        "mse": costs.sum(2),
        "mse_if_correct": jnp.where(recognised[None] > 0, linearised, jnp.nan),
    }
    # Joined into one array, because every separate reduction adds to the compile time.
    means, stderrs = mean_and_stderr(jnp.concatenate([x.reshape(len(x), -1) for x in replicates.values()], 1))
    fields, start = {}, 0
    for name, values in replicates.items():
        part, start = slice(start, start + values[0].size), start + values[0].size
        fields[name], fields[f"{name}_stderr"] = (x[part].reshape(values.shape[1:]) for x in (means, stderrs))
    return fields
