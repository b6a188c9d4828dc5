"""A posterior and its evidence by tempered sequential Monte Carlo.

Particles start from the prior, and the likelihood is switched on in steps that keep most of them alive, with a
resampling and Metropolis moves after each. So they follow a posterior however much narrower than the prior it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from sjde_jax._core.arrays import any_in_batch
from sjde_jax._core.linalg import matmul, safe_divide
from sjde_jax._core.types import Key
from sjde_jax.models.general.priors import OneOf

MAX_STAGES = 64
_KEPT_SHARE = 0.6  # of the effective sample size, at each stage
_WIDENING = 1.1  # of the Gaussian proposal, against the cloud it is fitted to


class Cloud(NamedTuple):
    """Equally weighted particles."""

    x: Array  # [N, P]
    log_prior: Array
    log_likelihood: Array


class Particles(NamedTuple):
    x: Array  # [N, P]
    log_evidence: Array  # NaN if the likelihood was
    effective_size: Array


def sample_posterior(
    key: Key, prior: OneOf, log_likelihood: Callable[[Array], Array], size: int, moves: int
) -> Particles:
    """`log_likelihood` maps [N, P] to [P]. Under `vmap` over data with one key, the random numbers are shared."""

    def weigh(x: Array) -> Cloud:
        log_prior = prior.log_probs(x)
        return Cloud(x, log_prior, jnp.where(log_prior > -jnp.inf, log_likelihood(x), -jnp.inf))

    def stage(state: tuple) -> tuple:
        number, power, cloud, log_evidence, least_size = state
        resample_key, move_key = jax.random.split(jax.random.fold_in(key, number))
        step = jnp.where(number == MAX_STAGES, 1 - power, _next_step(cloud.log_likelihood, 1 - power))
        log_weights, next_power = step * cloud.log_likelihood, jnp.where(step >= 1 - power, 1, power + step)
        chosen = _systematic_resample(resample_key, log_weights)

        def move(k: Array, state: tuple[Cloud, Array]) -> tuple[Cloud, Array]:
            cloud, failed = _metropolis(jax.random.fold_in(move_key, k), state[0], weigh, next_power, k % 2 == 0)
            return cloud, state[1] | failed

        cloud, failed = lax.fori_loop(0, moves, move, (jax.tree.map(lambda x: x[..., chosen], cloud), jnp.array(False)))
        log_evidence = jnp.where(failed, jnp.nan, log_evidence + logsumexp(log_weights) - jnp.log(size))
        return number + 1, next_power, cloud, log_evidence, jnp.minimum(least_size, _effective_size(log_weights))

    start, zero = weigh(prior.sample(jax.random.fold_in(key, 0), size).T), jnp.zeros(())

    def goes_on(state: tuple) -> Array:
        return (state[1] < 1) & jnp.isfinite(state[3])

    # Under vmap the stage number would be batched, and with it every random number, so stages are counted outside.
    def masked_stage(state: tuple) -> tuple:
        advanced = jax.tree.map(lambda new, old: jnp.where(goes_on(state), new, old), stage(state)[1:], state[1:])
        return state[0] + 1, *advanced

    state = (jnp.int32(1), zero, start, zero, zero + size)
    _, _, cloud, log_evidence, least_size = lax.while_loop(lambda s: any_in_batch(goes_on(s)), masked_stage, state)
    # Copies that no move has parted count once, unless the prior itself has atoms.
    distinct = jnp.where(_distinct_size(start.x) < size / 2, size, _distinct_size(cloud.x))
    return Particles(cloud.x, log_evidence, jnp.minimum(least_size, distinct))


def _effective_size(log_weights: Array) -> Array:
    weights = jnp.exp(log_weights - log_weights.max())
    return jnp.nan_to_num(weights.sum() ** 2 / (weights**2).sum())


def _distinct_size(x: Array) -> Array:
    marks = jnp.sort(matmul(jnp.cos(jnp.arange(len(x), dtype=x.dtype)), safe_divide(x - x[:, :1], x.std(1)[:, None])))
    copies = jnp.searchsorted(marks, marks, side="right") - jnp.searchsorted(marks, marks, side="left")
    return 1 / (copies / len(marks)).mean().astype(x.dtype)


def _next_step(log_likelihood: Array, remaining: Array) -> Array:
    """The largest step in the likelihood's power that keeps enough particles effective, by bisection on its log."""
    wanted = _KEPT_SHARE * (log_likelihood > -jnp.inf).sum()

    def halve(k: Array, log_share: Array) -> Array:
        trial = jnp.minimum(log_share + 16 * 0.5**k, 0)
        return jnp.where(_effective_size(remaining * jnp.exp(trial) * log_likelihood) >= wanted, trial, log_share)

    return remaining * jnp.exp(lax.fori_loop(0, 8, halve, jnp.zeros_like(remaining) - 31.875))


def _systematic_resample(key: Key, log_weights: Array) -> Array:
    size = len(log_weights)
    totals = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    ends = jnp.ceil(totals / totals[-1] * size - jax.random.uniform(key)).astype(jnp.int32)
    return jnp.minimum(jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop")), size - 1)


def _metropolis(key: Key, cloud: Cloud, weigh: Callable, power: Array, is_global: Array) -> tuple[Cloud, Array]:
    """One move of every particle, and whether the likelihood gave NaN."""
    proposal_key, accept_key = jax.random.split(key)
    x, log_correction = lax.cond(is_global, _fitted_proposal, _difference_proposal, proposal_key, cloud.x)
    new = weigh(x)
    log_ratio = new.log_prior - cloud.log_prior + power * (new.log_likelihood - cloud.log_likelihood) + log_correction
    accepted = jnp.log(jax.random.uniform(accept_key, log_ratio.shape)) < log_ratio
    moved = jax.tree.map(lambda new, old: jnp.where(jnp.broadcast_to(accepted, new.shape), new, old), new, cloud)
    return moved, jnp.isnan(new.log_likelihood).any()


def _fitted_proposal(key: Key, x: Array) -> tuple[Array, Array]:
    """Fresh draws from a Gaussian fitted to the cloud: nearly exact where the posterior has one round peak."""
    size, count = x.shape
    mean = x[:, :1] + (x - x[:, :1]).mean(1, keepdims=True)  # exact in a coordinate that is constant
    scale = _WIDENING * jnp.sqrt(((x - mean) ** 2).mean(1, keepdims=True))
    standard = safe_divide(x - mean, scale)
    correlation = _WIDENING**2 * matmul(standard, standard.T) / count + 1e-4 * jnp.eye(size)
    root = jnp.linalg.cholesky(correlation)
    inverse = solve_triangular(root, jnp.eye(size), lower=True)
    normals = jax.random.normal(key, x.shape) * (scale > 0)
    return mean + scale * matmul(root, normals), ((normals**2).sum(0) - (matmul(inverse, standard) ** 2).sum(0)) / 2


def _difference_proposal(key: Key, x: Array) -> tuple[Array, Array]:
    """Steps along differences between other particles: whole ones hop between peaks, short ones stay within one."""
    count = x.shape[1]
    first_key, second_key, length_key = jax.random.split(key, 3)
    others = [(jnp.arange(count) + jax.random.randint(k, (count,), 1, count)) % count for k in (first_key, second_key)]
    lengths = jnp.minimum(jnp.exp(jax.random.uniform(length_key, (1, count), minval=-3.0, maxval=0.5)), 1)
    return x + lengths * (x[:, others[0]] - x[:, others[1]]), jnp.zeros(count)
