"""The optimal cost C_t, its floor, and the smoothed operating point."""

from typing import Any

import numpy as np
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, to_device
from sjde_jax._core.compiling import portable
from sjde_jax._core.derivatives import first_order_only
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import as_seed
from sjde_jax._core.types import ArrayLike, Key, Seed
from sjde_jax.cost.draws import SAMPLERS, Sampling, as_draws
from sjde_jax.cost.experiment import rule_points
from sjde_jax.cost.operating_point import Cost, OperatingPoint, point_fields, spoilt_if_invalid, summarise
from sjde_jax.cost.scores import Scoring
from sjde_jax.decision.weights import GENERAL, SEPARATED, Weights, check_problem, form_of
from sjde_jax.models.base import Model
from sjde_jax.models.information import Information, limit_of, sample_law_of
from sjde_jax.models.traits import traits_of

_REVEALED_EFFORT = 2**6  # with x revealed, a draw needs no sampled posterior
_SECOND_ORDER = (
    "The cost has no second derivatives here: each draw's risk has a kink where the decision changes, which they would "
    "miss. Take differences of jax.grad with one key, or differentiate sj.smoothed_operating_point in the weights."
)
_summarise = portable(lambda points, weights, *, draws, cross_terms: summarise(points, weights, draws, cross_terms))
_fields = portable(lambda points, weights, *, draws: point_fields(spoilt_if_invalid(points, weights), draws)[0])


def optimal_cost(
    key: Key,
    model: Model,
    weights: Weights,
    information: ArrayLike,
    num_draws: int | None = None,
    *,
    sampler: str = "sobol",
    cross_terms: bool = True,
    block_size: int | None = None,
    mesh: Mesh | None = None,
) -> Cost:
    """Estimates C = sum_i E_i[min_j r_j], the least combined cost that any rule achieves at this information.

    `value` is differentiable in the weights; for Gaussian models also in the priors, the noise and the information, at
    any rank; and for a `GeneralModel` in H. The other fields count decisions, so their gradient is zero; see
    `smoothed_operating_point`. For Gaussian models, error probabilities are resolved down to 1e-15 and beyond.

    Args:
        key: a PRNG key. The same key gives common draws across weights and information.
        model: the model.
        weights: the weights of the cost.
        information: U, u, t or H_1..H_t, as the model defines it; `stats.information` gives it.
        num_draws: draws per hypothesis, rounded up by at most 1/16. By default 2**20, or fewer for a costly model.
        sampler: "sobol", or "random" for plain pseudo-random draws.
        cross_terms: False skips the posterior means, which separated costs need only for the off-diagonal
            `estimation_costs`. Those and `mse` are then NaN.
        block_size: draws evaluated at once. By default it follows the back end and the problem's size.
        mesh: devices to share the draws; see `device_mesh`. The result does not depend on their number.

    Raises:
        InputError: if the weights or the information do not fit the model. A second derivative raises it too.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model = sj.LinearGaussian(means=[[1, 1, 1], [-1, -1, -1]], covs=0.5)
        >>> cost = sj.optimal_cost(jax.random.key(0), model, sj.Weights(a=[0.5, 0.5], b=0.5), information=20)
        >>> print(f"{cost.value:.4f}")
        0.1448
    """
    check_problem(model, weights)
    sampling = Sampling(
        as_draws(num_draws, model, 2**20),
        sampler=checks.as_choice("sampler", sampler, SAMPLERS),
        block_size=None if block_size is None else checks.as_count("block_size", block_size, least=16, most=2**24),
        mesh=as_mesh(mesh),
        compiles=True,
    )
    form = form_of(model, weights.b)
    if not (cross_terms or form == SEPARATED):
        raise InputError(
            "cross_terms=False needs a Gaussian model without fixed estimates, and a diagonal b that is not traced. "
            "Leave it True."
        )
    # With two hypotheses the shortcut alone gains little, so one compiled program serves all weights.
    scoring = Scoring(GENERAL if model.num_hypotheses == 2 and cross_terms else form, bool(cross_terms))
    return to_device(
        cost_of(
            as_seed(key), model, weights, sample_law_of(model).checked(information), sampling, scoring, prepared=False
        )
    )


def cost_floor(
    key: Key, model: Model, weights: Weights, information: ArrayLike | None = None, num_draws: int | None = None
) -> Cost:
    """The limit of C_t for unlimited data. No alpha below it is ever reached.

    Args:
        key, model, weights, num_draws: as for `optimal_cost`.
        information: if given, the floor when only the directions that it covers are ever observed, as with one
            rank-deficient H. `GeneralModel` ignores it and takes x to be revealed, which gives a lower bound.
            Where x drifts, the steps given are repeated, and the hypothesis is taken as revealed: a lower bound too.

    Raises:
        InputError: if the weights do not fit the model, or if it is a `Model` class of your own.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> print(f"{sj.cost_floor(jax.random.key(0), model, weights, num_draws=2**14).value:.2f}")
        0.11
    """
    check_problem(model, weights)
    information = None if information is None else sample_law_of(model).checked(information)
    if limit_of(model) is None:
        raise InputError("This model does not say what unlimited data reveal. Use optimal_cost at a large t instead.")
    sampling = Sampling(
        as_draws(num_draws, model, 2**20, effort=1 if traits_of(model).has_cheap_draws else _REVEALED_EFFORT)
    )
    scoring = Scoring(form_of(model, weights.b))
    return to_device(
        cost_of(as_seed(key), model, weights, information, sampling, scoring, unlimited=True, prepared=False)
    )


def smoothed_operating_point(
    key: Key,
    model: Model,
    weights: Weights,
    information: ArrayLike,
    temperature: ArrayLike = 0.1,
    num_draws: int | None = None,
    *,
    mesh: Mesh | None = None,
) -> OperatingPoint:
    """The operating point of a softened decision. Every field is differentiable, as `optimal_cost(...).value` is.

    The temperature is in units of log likelihood ratio. The bias falls as its square, and the noise in the gradients
    grows as it falls. Other arguments are as for `optimal_cost`.

    Raises:
        InputError: if the weights or the information do not fit the model.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> point = sj.smoothed_operating_point(jax.random.key(0), model, weights, 10, num_draws=2**14)
        >>> print(f"{point.error_probs[0]:.2f}")
        0.13
    """
    check_problem(model, weights)
    temperature = checks.as_floats(checks.positive("temperature", checks.as_scalar("temperature", temperature)))
    temperature = namespace(temperature).where(temperature > 0, temperature, np.nan)
    sampling, information = (
        Sampling(as_draws(num_draws, model, 2**16), mesh=as_mesh(mesh)),
        sample_law_of(model).checked(information),
    )
    points, draws = rule_points(
        as_seed(key), model, information, weights, sampling, Scoring(is_soft=True), temperature, prepared=False
    )
    return OperatingPoint(**to_device(_fields(points, weights, draws=draws)))


def cost_of(
    seed: Seed,
    model: Model,
    weights: Weights,
    information: Information,
    sampling: Sampling,
    scoring: Scoring,
    rule_weights: Weights | None = None,
    **how: Any,
) -> Cost:
    """The cost of the optimal rule, or of the one that is optimal for `rule_weights`; all NaN if any input is bad."""
    points, draws = rule_points(seed, model, information, rule_weights or weights, sampling, scoring, **how)
    cost = _summarise(points, weights, draws=draws, cross_terms=scoring.cross_terms)
    if not traits_of(model).has_exact_posteriors and is_concrete(cost) and np.isnan(cost.value):
        raise InputError("Some simulated data gave a NaN loss. Make the loss finite for every x that the priors allow.")
    return replace(cost, value=first_order_only(cost.value, (model, weights, information), _SECOND_ORDER))
