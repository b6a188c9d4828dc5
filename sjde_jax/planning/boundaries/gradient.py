"""The gradient of a plan's mean time in its model and its design, by the envelope theorem.

The multipliers are held fixed, and so is the rule. A rollout finds where paths stop. Their readings are then drawn
again from the same seeds, and scored a step at a time, so memory does not grow with time.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from sjde_jax._core.arrays import is_concrete, rounded
from sjde_jax._core.closures import hoisted, values_of
from sjde_jax._core.devices import across_devices, block_floats, bucket, count_within, is_on_cpu
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import with_leaves
from sjde_jax._core.types import Array, Gains, PyTree, Scalar, Seed
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.score import Ended, RecordScore, score_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.stepwise import readings_key
from sjde_jax.models.sums import SumLaw, sum_law_of
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.boundaries.prices import Fitted
from sjde_jax.planning.boundaries.records import of_records
from sjde_jax.planning.boundaries.stops import ScoredStops, bracketing, stops_of, weighted
from sjde_jax.sequential.designs import Design
from sjde_jax.sequential.drivers import Kernel
from sjde_jax.sequential.rollout import Probe, Rollout
from sjde_jax.sequential.rules.base import look_times
from sjde_jax.sequential.rules.boundary import Boundary
from sjde_jax.sequential.simulated import Batch
from sjde_jax.sequential.trials import DataMaker, Simulation

_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**9, 2**14  # paths; a block takes as many steps as its longest
_LEAST_RECORD = 64  # steps
_COPIES = 16  # of a path's posterior and of its H, while they are differentiated


class Terms(NamedTuple):
    """Whatever is being differentiated is among the leaves."""

    Hs_of: Partial  # a path's seed -> its H [steps or 1, ...]
    of_step: Any
    of_prior: Any
    law: SumLaw | None = None  # which serves an exact plan in place of the two terms
    of_records: Partial | None = None  # which serves a `RecordScore` in their place

    @classmethod
    def of(cls, model: Model, Hs_of: Partial, detached_model: Model, design: Design) -> "Terms":
        """`model` and `Hs_of` may be traced, and `detached_model` and `design` are their values."""
        score, seed, count = score_of(model), np.zeros(2, np.uint32), model.num_hypotheses
        if isinstance(score, RecordScore):
            return cls(Hs_of, None, None, of_records=Partial(type(score).of_records, score))
        of_step, of_prior = Partial(type(score).of_step, score), Partial(type(score).of_prior, score)
        if score.is_by_posterior:
            return cls(Hs_of, of_step, of_prior, sum_law_of(model))
        x, shares, H, first = rounded((np.zeros(model.num_params), np.zeros(count), design.example, np.int32(0)))
        ended, memory = (
            Ended(first, seed, x, x, first, x, None, shares, shares, shares),
            sampler_of(detached_model).first_memory(H),
        )
        y = jax.eval_shape(_drawn_again, detached_model, seed, 0, ended.hypothesis, x, H, memory)[0]
        step = ended, y, None if H is None else np.stack([H] * (1 + score.memory)), memory
        return cls(Hs_of, hoisted(of_step, *step), hoisted(of_prior, ended, jax.eval_shape(of_step, *step)[1]))


def replicates(
    seed: Seed, fitted: Fitted, weights: Weights, terms: Terms, trials: int, tick: Callable[[], object]
) -> tuple[list[Array], list[np.ndarray]]:
    """The traced leaves of the terms, and independent estimates of the gradient in each. `weights` are in steps."""
    terms = terms._replace(law=None)
    leaves, model, design = jax.tree.leaves(terms), fitted.model, fitted.design
    places = tuple(k for k, leaf in enumerate(leaves) if not is_concrete(leaf) and leaf.dtype.kind in "fc")
    every_step = np.arange(1, design.max_time + 1)
    epochs = look_times(fitted.rule, design.max_time, True) if traits_of(model).keeps_steps else every_step
    # With a truth, the readings are drawn as they are, not as a statistic that another model would not find sufficient.
    simulation = Simulation(fitted.procedure, design, epochs, truth=DataMaker(model, design), mesh=fitted.mesh)
    score = score_of(model)
    simulation.size = simulation.size._replace(kept=simulation.size.kept + 2 * score.floats_per_path)
    rules = bracketing(fitted.rule) if score.is_by_posterior else [fitted.rule]
    jobs = [simulation.job_for(seed, Probe(stops_of), rule=one) for one in rules]
    floats = _COPIES * (score.floats_per_path + getattr(design, "floats_per_path", np.size(design.example)))
    shared, parts = (jobs[0], *simulation.driver.place((values_of(terms), weights))), []
    for pool in simulation.pools(jobs[0], trials):
        rollouts = [simulation.roll_out(pool._replace(job=job)) for job in jobs]
        longest = max(found.last_time for found, _ in rollouts)
        room = 0 if terms.of_records is None else bucket(longest, _LEAST_RECORD, 2)
        width = count_within(
            block_floats(), floats + room * score.floats_per_path, _CPU_BLOCK if is_on_cpu() else _ACCELERATOR_BLOCK
        )
        for k, (found, batch) in enumerate(rollouts):
            arrays = found.reports, rollouts[-1 - k][0].reports, batch
            parts.append(simulation.driver.apply(_kernel(places, width, room), (*shared, np.array(k == 0)), arrays)[1])
        tick()
    values, gradients = jax.tree.map(lambda *sums: functools.reduce(operator.add, sums) * REPLICATES / trials, *parts)
    if not all(np.isfinite(one).all() for one in (values, *gradients)):
        raise InputError(
            "The mean time has no gradient here: the likelihood is not smooth, as with noise that is bounded. Take "
            "differences of plans instead, or use a noise whose density is positive everywhere."
        )
    return [leaves[k] for k in places], gradients


def _drawn_again(
    model: Model, seed: Seed, time: Scalar, hypothesis: Array, x: Array, H: Gains, memory: PyTree
) -> tuple[Array, PyTree]:
    """The reading that a path had after `time` steps, and the memory that the next needs."""
    key, x = jax.random.fold_in(readings_key(seed), jnp.asarray(time)), x if shapes_of(model).is_complex else x.real
    return sampler_of(model).step(key, time, hypothesis, jnp.asarray(x), H, memory)[1:]


@functools.cache
def _kernel(places: tuple[int, ...], width: int, room: int) -> Kernel:
    """`room` is for the steps of whole records, where those are scored."""

    def sums(
        shared: tuple[Rollout, Terms, Weights, Array], arrays: tuple[ScoredStops, ScoredStops, Batch]
    ) -> tuple[None, PyTree]:
        (job, terms, weights, is_first), (stops, others, batch) = shared, arrays
        count, size, scenario = len(weights.a), len(stops.time), job.scenario
        leaves, structure = jax.tree.flatten(terms)
        moving, is_wanted = [leaves[k] for k in places], job.scenario.labels(batch, size).is_wanted
        # A path on which the rules agree is scored once.
        shares = jnp.where(stops.time == others.time, 1.0 * is_first, 0.5) * is_wanted
        rule, is_by_posterior = cast(Boundary, job.procedure.rule), score_of(job.procedure.model).is_by_posterior
        ended = weighted(stops, others, is_wanted, shares, weights, rule, is_by_posterior)
        lengths = jnp.where(shares > 0, stops.time, 0)

        def terms_at(moving: list[Array]) -> Terms:
            return jax.tree.unflatten(structure, with_leaves(leaves, places, moving))

        def of_replicate(paths: jax.Array) -> PyTree:
            times = jnp.where(paths < batch.trials * count, lengths[paths], 0)
            order = jnp.argsort(-times)

            def add_block(k: jax.Array, so_far: PyTree) -> PyTree:
                at = lax.dynamic_slice_in_dim(order, k * width, width)
                some, is_real = jnp.where(times[at] > 0, paths[at], 0), times[at] > 0
                block = _scaled(jax.tree.map(lambda x: jnp.moveaxis(x[..., some], -1, 0), ended), is_real)
                seeds = scenario.design_seeds(batch.first + some // count) if scenario.designs else scenario.seed[None]
                arguments = job.procedure.model, terms_at, moving, block, times[at], seeds
                return jax.tree.map(jnp.add, so_far, of_records(*arguments, room) if room else _of_steps(*arguments))

            blocks = -(-(times > 0).sum() // width)
            return lax.fori_loop(0, blocks, add_block, (jnp.zeros(()), jax.tree.map(jnp.zeros_like, moving)))

        length = -(-size // (REPLICATES * width)) * width + count * width
        ranks, hypotheses = np.divmod(np.arange(length), count)
        trials = ranks * REPLICATES + jnp.arange(REPLICATES)[:, None]
        return None, across_devices(lax.map(of_replicate, trials * count + hypotheses))

    return sums


def _scaled(ended: Ended, factors: Array) -> Ended:
    weights = {name: getattr(ended, name) for name in ("on_density", "on_loss", "per_step")}
    return ended._replace(**jax.tree.map(lambda x: x * factors[:, None], weights))


def _at_step(ended: Ended, t: Array) -> Ended:
    return ended if ended.per_step is None else ended._replace(on_density=ended.on_density - t * ended.per_step)


def _of_steps(
    model: Model, terms_at: Callable[[PyTree], Terms], moving: PyTree, ended: Ended, times: jax.Array, seeds: Seed
) -> tuple[Array, PyTree]:
    """The sum of the terms of some paths, which lie on the first axis, and its gradient."""
    count = len(times)
    Hs, through_gains = jax.vjp(lambda moving: jax.vmap(terms_at(moving).Hs_of)(seeds), moving)
    lags = np.arange(1 + score_of(model).memory)

    def for_each(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), tree)

    def of_step(t: jax.Array, memory: PyTree) -> tuple[PyTree, PyTree]:
        steps = None if Hs is None else jnp.clip(t - lags, 0, Hs.shape[1] - 1)
        recent, is_on = None if Hs is None else Hs[:, steps], t < times
        draw = jax.vmap(_drawn_again, (None, 0, None, 0, 0, 0, 0))
        H = None if recent is None else for_each(recent[:, 0])
        y, next_memory = draw(model, ended.seed, t, ended.hypothesis, ended.x, H, memory)

        def total(moving: PyTree, recent: Gains) -> tuple[Array, PyTree]:
            values, sums = jax.vmap(terms_at(moving).of_step)(
                _scaled(_at_step(ended, t), is_on), y, for_each(recent), memory
            )
            return values.sum(), jax.tree.map(lambda x: jnp.where(is_on, x.T, 0).T, sums)

        (value, sums), (gradient, in_recent) = jax.value_and_grad(total, (0, 1), has_aux=True)(moving, recent)
        return (value, sums, gradient), (steps, in_recent, next_memory)

    def add_step(t: jax.Array, state: PyTree) -> PyTree:
        so_far, in_Hs, memory = state
        found, (steps, in_recent, memory) = of_step(t, memory)
        return jax.tree.map(jnp.add, so_far, found), None if Hs is None else in_Hs.at[:, steps].add(in_recent), memory

    memory = jax.vmap(lambda _, H: sampler_of(model).first_memory(H))(times, None if Hs is None else for_each(Hs[:, 0]))
    zeros = jax.tree.map(jnp.zeros_like, (jax.eval_shape(of_step, jnp.int32(0), memory)[0], Hs))
    (value, sums, gradient), in_Hs, _ = lax.fori_loop(jnp.int32(0), times.max(), add_step, (*zeros, memory))
    of_prior = jax.value_and_grad(lambda moving: jax.vmap(terms_at(moving).of_prior)(ended, sums).sum())(moving)
    return jax.tree.map(lambda *x: sum(x), (value, gradient), of_prior, (0, through_gains(in_Hs)[0]))
