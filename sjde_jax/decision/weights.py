"""The weights of the combined cost."""

from typing import Annotated, Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, to_device
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.types import Array, ArrayLike
from sjde_jax.decision.truths import error_matrix
from sjde_jax.models.base import Model, check_hypothesis_count, check_model
from sjde_jax.models.loss import loss_of
from sjde_jax.models.traits import traits_of

GENERAL, SEPARATED, SHARED = "general", "separated", "shared"
DETECTION = "detection"  # the case of separated costs in which b is zero


@pytree
class Weights:
    """The combined cost is sum_i a[i] P_i(error) + sum_ij b[i, j] E_i[loss 1{d = j}].

    Args:
        a: [J], the price of a wrong decision under H_i.
        b: [J, J], the price of estimation loss when H_i holds and H_j is decided. A scalar or [J] is its diagonal
            (separated costs); None is zero (detection only).

    Raises:
        InputError: if a weight is negative or not finite, or if the shapes disagree.

    Examples:
        >>> import sjde_jax as sj
        >>> print(sj.Weights(a=[1, 2], b=0.5).b.tolist())
        [[0.5, 0.0], [0.0, 0.5]]
    """

    a: Array
    b: Array

    def __init__(self, a: Annotated[ArrayLike, "J"], b: Annotated[ArrayLike, "J J"] | None = None) -> None:
        a = checks.non_negative("a", checks.as_numbers("a", a))
        if a.ndim != 1:
            raise InputError(f"a has shape {a.shape}, but needs shape (J,): give one weight per hypothesis.")
        check_hypothesis_count("a", len(a))
        b = checks.non_negative("b", checks.as_numbers("b", 0.0 if b is None else b))
        if b.shape in ((), a.shape):
            b = checks.namespace(b).eye(len(a), dtype=b.dtype) * b.reshape(1, -1)
        checks.with_shape("b", b, (len(a), len(a)), "one weight per true and decided hypothesis, or their diagonal")
        assign(self, a=to_device(checks.as_floats(a)), b=to_device(checks.as_floats(b)))


def check_problem(model: Model, weights: Weights, name: str = "weights", may_be_stated: bool = False) -> None:
    check_model(model)
    checks.as_instance(name, weights, Weights, "sj.Weights(a, b)")
    if hasattr(weights, "_stated") and not may_be_stated:
        raise InputError(
            f"{name} price the errors at stated values, which only their plan's rule can do. Use the plan's methods."
        )
    count = model.num_hypotheses
    if weights.a.shape != (count,) or weights.b.shape != (count, count):
        raise InputError(
            f"{name} has a of shape {weights.a.shape}, but the model has {count} hypotheses. "
            "Give one weight per hypothesis; for a batch of weights, use jax.vmap."
        )
    if is_concrete(weights):  # an optimiser's update does not pass through the constructor
        checks.non_negative(f"{name}.a", checks.as_numbers(f"{name}.a", weights.a))
        checks.non_negative(f"{name}.b", checks.as_numbers(f"{name}.b", weights.b))


def form_of(model: Model, b: Array) -> str:
    """What is known of b before compiling: that it is diagonal (Corollary 1), or that its rows are constant."""
    if not (has_plain_estimates(model) and is_concrete(b)):
        return GENERAL
    b = np.asarray(b)
    if np.count_nonzero(b) == np.count_nonzero(b.diagonal()):
        return SEPARATED
    return SHARED if np.all(b == b[:, :1]) else GENERAL


def has_plain_estimates(model: Model) -> bool:
    """Whether the best estimate under one hypothesis is its posterior mean, with the MMSE as its risk."""
    traits = traits_of(model)
    return traits.has_exact_posteriors and loss_of(model).is_squared and loss_of(model).fixed_estimates is None


def are_valid(weights: Weights) -> Any:
    return ((weights.a >= 0) & (weights.a < np.inf)).all() & ((weights.b >= 0) & (weights.b < np.inf)).all()


def unchecked(a: Array, b: Array) -> Weights:
    return assign(object.__new__(Weights), a=a, b=b)


def detection_only(weights: Weights) -> Weights:
    """The weights under which the optimal rule is ML detection followed by the best estimate."""
    return unchecked(weights.a, np.zeros(weights.b.shape, weights.b.dtype))


def error_costs(weights: Weights) -> Array:
    """[truths, decisions], as b is for the loss."""
    return weights.a[:, None] * error_matrix(len(weights.a))


def error_probs(decision_probs: Array, hypotheses: np.ndarray | None = None) -> Array:
    """[..., truths], summed from the wrong decisions so that small ones keep their digits."""
    errors_at = error_matrix(decision_probs.shape[-1], hypotheses)
    return namespace(decision_probs).where(errors_at, decision_probs, 0).sum(-1)


def combined_cost(
    weights: Weights, decision_probs: Array, estimation_costs: Array, hypotheses: np.ndarray | None = None
) -> Array:
    """The cost of operating points [..., truths, decisions]. The weights have a row for each truth."""
    return (weights.a * error_probs(decision_probs, hypotheses)).sum(-1) + (weights.b * estimation_costs).sum((-2, -1))
