"""The weights of the combined cost."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, pytree
from sjde_jax.models.base import Model, check_hypothesis_count, check_model


@pytree
class Weights:
    """The combined cost is sum_i a[i] P_i(error) + sum_ij b[i][j] E_i[loss 1{d = j}].

    Args:
        a: [J], the price of a wrong decision under H_i.
        b: [J, J], the price of estimation loss when H_i holds and H_j is decided. A scalar or [J] is its diagonal
            (separated costs); None is zero (detection only).
    """

    a: Array
    b: Array

    def __init__(self, a: Any, b: Any = None) -> None:
        a = checks.non_negative("a", checks.as_numbers("a", a))
        if a.ndim != 1:
            raise InputError(f"a has shape {a.shape}, but needs shape (J,): give one weight per hypothesis.")
        check_hypothesis_count("a", len(a))
        b = checks.non_negative("b", checks.as_numbers("b", 0.0 if b is None else b))
        if b.shape in ((), a.shape):
            b = checks.namespace(b).eye(len(a), dtype=b.dtype) * b.reshape(1, -1)
        checks.with_shape("b", b, (len(a), len(a)), "one weight per true and decided hypothesis, or their diagonal")
        assign(self, a=checks.to_device(a), b=checks.to_device(b))


def check_problem(model: Model, weights: Weights, name: str = "weights") -> None:
    check_model(model)
    checks.as_instance(name, weights, Weights, "sj.Weights(a, b)")
    count = model.num_hypotheses
    if weights.a.shape != (count,) or weights.b.shape != (count, count):
        raise InputError(
            f"{name} has a of shape {weights.a.shape}, but the model has {count} hypotheses. "
            "Give one weight per hypothesis; for a batch of weights, use jax.vmap."
        )
    if checks.is_concrete(weights):  # an optimiser's update does not pass through the constructor
        checks.non_negative(f"{name}.a", checks.as_numbers(f"{name}.a", weights.a))
        checks.non_negative(f"{name}.b", checks.as_numbers(f"{name}.b", weights.b))


def is_separated(model: Model, weights: Weights) -> bool:
    """Whether it is known before compiling that decisions need no posterior means (Corollary 1)."""
    if not (model._is_exact and model._pinned is None and checks.is_concrete(weights.b)):
        return False
    b = np.asarray(weights.b)
    return bool(np.count_nonzero(b) == np.count_nonzero(b.diagonal()))  # np.False_ would compile apart from False


def are_valid(weights: Weights) -> Array:
    return jnp.all(jnp.isfinite(weights.a) & (weights.a >= 0)) & jnp.all(jnp.isfinite(weights.b) & (weights.b >= 0))


def detection_only(weights: Weights) -> Weights:
    """The weights under which the optimal rule is ML detection followed by the best estimate."""
    return Weights(weights.a)


def error_probs(decision_probs: Any) -> Any:
    """P_i(error) [..., J], summed from the wrong decisions so that small ones keep their digits."""
    count = decision_probs.shape[-1]
    right = np.eye(count, dtype=bool).reshape((1,) * (decision_probs.ndim - 2) + (count, count))
    xp = np if isinstance(decision_probs, np.ndarray) else jnp
    return xp.where(right, 0, decision_probs).sum(-1)


def combined_cost(weights: Weights, decision_probs: Any, estimation_costs: Any) -> Any:
    """The cost of operating points [R, J, J]. It is linear in the weights."""
    return (weights.a[None] * error_probs(decision_probs)).sum(1) + (weights.b[None] * estimation_costs).sum((1, 2))
