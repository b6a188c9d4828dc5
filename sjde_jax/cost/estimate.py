"""The optimal cost C_t, its floor, and the smoothed operating point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.cores import in_threads, is_direct, jit_with_wide_vectors
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.errors import InputError
from sjde_jax.cost.draws import SAMPLERS, Sampling, as_draws
from sjde_jax.cost.kernel import Points, draws_used, estimate_points, hard_terms, soft_terms, useful_shares
from sjde_jax.cost.operating_point import Cost, OperatingPoint, mean_and_stderr, point_fields
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Source
from sjde_jax.rule.weights import Weights, are_valid, check_problem, combined_cost, is_separated


def optimal_cost(
    key: Array,
    model: Model,
    weights: Weights,
    information: Any,
    num_draws: int | None = None,
    *,
    sampler: str = "sobol",
    cross_terms: bool = True,
    block_size: int | None = None,
    mesh: Mesh | None = None,
) -> Cost:
    """Estimates C = sum_i E_i[min_j r_j], the least combined cost that any rule achieves at this information.

    `value` is differentiable in the weights and, for Gaussian models, in the priors, the noise and positive definite
    information. The other fields count decisions, so their slope is zero; see `smoothed_operating_point`.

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

    >>> import jax, sjde_jax as sj
    >>> model = sj.LinearGaussian(means=[[1, 1, 1], [-1, -1, -1]], covs=0.5)
    >>> cost = sj.optimal_cost(jax.random.key(0), model, sj.Weights(a=[0.5, 0.5], b=0.5), information=20)
    >>> print(f"{cost.value:.4f}")
    0.1448
    """
    check_problem(model, weights)
    sampling = _as_sampling(model, num_draws, sampler, block_size, mesh)
    separated = is_separated(model, weights)
    if not (cross_terms or separated):
        raise InputError(
            "cross_terms=False needs a Gaussian model without fixed estimates, and a diagonal b that is not traced. "
            "Leave it True."
        )
    # With two hypotheses the shortcut alone gains little, so one compiled program serves all weights.
    separated = separated and (model.num_hypotheses > 2 or not cross_terms)
    information = model._check_information(information)
    cost = _optimal_cost(checks.as_key(key), model, weights, information, sampling, separated, cross_terms)
    model._review_cost(key, information, cost.value)
    return cost


def cost_floor(
    key: Array, model: Model, weights: Weights, information: Any = None, num_draws: int | None = None
) -> Cost:
    """The limit of C_t for unlimited data. No alpha below it is ever reached.

    Args:
        key, model, weights, num_draws: as for `optimal_cost`.
        information: if given, the floor when only the directions that it covers are ever observed, as with one
            rank-deficient H. `GeneralModel` ignores it and takes x to be revealed, which gives a lower bound.
    """
    check_problem(model, weights)
    information = None if information is None else model._check_information(information)
    sampling = Sampling(as_draws(num_draws, model, 2**20, effort=1 if model._is_exact else 2**6))
    return floor_of(checks.as_key(key), model, weights, information, sampling, is_separated(model, weights))


def smoothed_operating_point(
    key: Array,
    model: Model,
    weights: Weights,
    information: Any,
    temperature: Any = 0.1,
    num_draws: int | None = None,
    *,
    mesh: Mesh | None = None,
) -> OperatingPoint:
    """The operating point of a softened decision. Every field is differentiable, as `optimal_cost(...).value` is.

    The temperature is in units of log likelihood ratio. The bias falls as its square, and the noise in the slopes
    grows as it falls. Other arguments are as for `optimal_cost`.
    """
    check_problem(model, weights)
    temperature = checks.to_device(checks.positive("temperature", checks.as_scalar("temperature", temperature)))
    sampling = Sampling(as_draws(num_draws, model, 2**16), mesh=as_mesh(mesh))
    return _smoothed(checks.as_key(key), model, weights, model._check_information(information), temperature, sampling)


def _as_sampling(model: Model, num_draws: Any, sampler: str, block_size: Any, mesh: Mesh | None) -> Sampling:
    return Sampling(
        as_draws(num_draws, model, 2**20),
        sampler=checks.as_choice("sampler", sampler, SAMPLERS),
        block_size=None if block_size is None else checks.as_count("block_size", block_size, least=16, most=2**24),
        mesh=as_mesh(mesh),
    )


def rule_points(
    key: Array,
    source: Source,
    weights: Weights,
    sampling: Sampling,
    separated: bool = False,
    cross_terms: bool = True,
    share: Any = 0,
) -> Points:
    """Replicates of the operating point of the rule that is optimal for these weights; all NaN if any input is bad.

    The rule is held fixed under differentiation. It is optimal, so its own change adds nothing to the cost's slope,
    and the weight gradient is the operating point, which needs no backward pass.
    """
    terms = functools.partial(hard_terms, separated=separated, cross_terms=cross_terms or not separated)
    return _spoil_if_invalid(estimate_points(key, source, terms, lax.stop_gradient(weights), sampling, share), weights)


def _spoil_if_invalid(points: Points, weights: Weights) -> Points:
    valid = are_valid(weights) & ~jnp.isnan(sum(part.sum() for part in points))
    return Points(*(part * jnp.where(valid, 1, jnp.nan).astype(part.dtype) for part in points))


def summarise(points: Points, weights: Weights, num_draws: int, cross_terms: bool = True) -> Cost:
    value, stderr = mean_and_stderr(combined_cost(weights, *points))
    probs, costs = lax.stop_gradient(points)
    if not cross_terms:
        costs = jnp.where(jnp.eye(len(weights.a), dtype=bool)[None], costs, jnp.nan)
    return Cost(value=value, stderr=stderr, num_draws=num_draws, **point_fields(Points(probs, costs)))


def _optimal_cost(
    key: Array, model: Model, weights: Weights, information: Any, sampling: Sampling, separated: bool, cross_terms: bool
) -> Cost:
    """In three programs, so that a direct call, or one differentiated in the weights alone, can use every core."""
    source = _source_of(model, information)
    arguments, rule = (key, source, lax.stop_gradient(weights)), {"separated": separated, "cross_terms": cross_terms}
    if is_direct(arguments):
        sampling = sampling._replace(shares=useful_shares(source, sampling))
        shares = in_threads(_direct_share, sampling.shares, *arguments, sampling=sampling, **rule)
    else:
        shares = [_traced_share(0, *arguments, sampling=sampling, **rule)]
    count = sampling.nets(source.num_normals, len(source.signs))[0]
    return _summarise_shares(shares, weights, count, draws_used(source, sampling), cross_terms)


@jax.jit
def _source_of(model: Model, information: Any) -> Source:
    return model._source(information)


def _share(
    share: Array, key: Array, source: Source, weights: Weights, sampling: Sampling, separated: bool, cross_terms: bool
) -> Points:
    return rule_points(key, source, weights, sampling, separated, cross_terms, share)


_traced_share = jax.jit(_share, static_argnames=("sampling", "separated", "cross_terms"))
_direct_share = jit_with_wide_vectors(_share, static_argnames=("sampling", "separated", "cross_terms"))


@functools.partial(jax.jit, static_argnames=("count", "num_draws", "cross_terms"))
def _summarise_shares(shares: list[Points], weights: Weights, count: int, num_draws: int, cross_terms: bool) -> Cost:
    points = jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *shares)
    return summarise(points, weights, num_draws, cross_terms)


@functools.partial(jax.jit, static_argnames=("sampling", "separated"))
def floor_of(key: Array, model: Model, weights: Weights, information: Any, sampling: Sampling, separated: bool) -> Cost:
    source = model._limit_source(information)
    return summarise(rule_points(key, source, weights, sampling, separated), weights, draws_used(source, sampling))


@functools.partial(jax.jit, static_argnames="sampling")
def _smoothed(
    key: Array, model: Model, weights: Weights, information: Any, temperature: Array, sampling: Sampling
) -> OperatingPoint:
    parameters = (weights, jnp.where(temperature > 0, temperature, jnp.nan))
    points = estimate_points(key, model._source(information), soft_terms, parameters, sampling)
    return OperatingPoint(**point_fields(_spoil_if_invalid(points, weights)))


def cost_value(
    key: Array,
    model: Model,
    weights: Weights,
    information: Any,
    sampling: Sampling,
    separated: bool,
    rule_weights: Weights | None = None,
) -> tuple[Array, Array]:
    """The cost and its standard error alone: of the optimal rule, or of the one that is optimal for `rule_weights`."""
    rule_weights = weights if rule_weights is None else rule_weights
    points = rule_points(key, model._source(information), rule_weights, sampling, separated, cross_terms=False)
    return mean_and_stderr(combined_cost(weights, *points))
