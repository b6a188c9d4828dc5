"""The operating point inside a user's `jit`, `vmap` or `grad`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from sjde_jax._core.arrays import any_in_batch, compiled, select
from sjde_jax._core.batching import within_budget
from sjde_jax._core.devices import block_floats, budget_floats, is_on_cpu
from sjde_jax._core.types import Array, Seed
from sjde_jax.cost import tilts
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.kernel import Layout, traced_sums
from sjde_jax.cost.operating_point import Points
from sjde_jax.cost.scores import Parameters, Scoring
from sjde_jax.models import contract
from sjde_jax.models.belief import Source

_COPIES_IN_A_GRADIENT = 4  # whether it will be differentiated is not known yet
_SET_UP_COPIES = 24  # the working memory of building a source, over the source's own size


def _means(
    seed: Seed, source: Source, parameters: Parameters, sampling: Sampling, scoring: Scoring, floats: int
) -> Array:
    block = sampling.block(source, sampling.width(source, floats))
    layout, size = Layout(scoring, sampling.replicates, block, sampling.sampler), sampling.size(source)
    return traced_sums(seed, source, parameters, blocks=size // block, layout=layout, mesh=sampling.mesh) / (
        size * len(source.signs)
    )


def tilted_means(
    seed: Seed, source: Source, parameters: Parameters, sampling: Sampling, scoring: Scoring, floats: int
) -> Any:
    aimed = tilts.tilted(jax.tree.map(jnp.asarray, source), parameters[0], scoring.form)
    return _means(seed, aimed, parameters, tilts.thinned(sampling, aimed), scoring, floats)


def _source_points(
    seed: Any, source: Source, parameters: Any, sampling: Sampling, scoring: Scoring, floats: int
) -> Points:
    given = seed, source, parameters, sampling, scoring, floats
    plain, weights, count = _means(*given), jax.lax.stop_gradient(parameters[0]), source.num_hypotheses
    if not source.num_normals:
        # The rows sum to 1 as it is. Dividing takes the mean score, which is pure noise, out of a gradient in H.
        return Points.of((plain / plain[0].mean(0).sum(-1, keepdims=True)), jnp.zeros(count))
    if not tilts.can_tilt(source, sampling, is_traced=True):
        return Points.of(plain, jnp.zeros(count))

    def with_tilts() -> Any:
        return select(is_rare, tilted_means(*given), plain)

    is_rare = tilts.rare_rows(plain.mean(1), weights, scoring).any()
    return Points.of(jax.lax.cond(any_in_batch(is_rare), with_tilts, lambda: plain), jnp.full(count, is_rare, float))


def _points(
    seed: Seed,
    given: Any,
    parameters: Parameters,
    *,
    sampling: Sampling,
    scoring: Scoring,
    floats: int,
    unlimited: bool,
    prepared: bool,
) -> Points:
    """`given` is a source, or a model and its information."""

    def build(given: Any) -> Source:
        if not isinstance(given, tuple):
            return given
        return contract.source(*given, means=scoring.cross_terms, unlimited=unlimited, prepared=prepared)

    def estimate(seed: Seed, given: Any, parameters: Parameters) -> Points:
        return _source_points(seed, build(given), parameters, sampling, scoring, floats)

    if sampling.mesh is not None:  # `within_budget` hides the devices' program, so JAX is shown the mesh here
        seed = jax.lax.with_sharding_constraint(seed, NamedSharding(sampling.mesh, PartitionSpec()))
    keeps_steps = isinstance(given, tuple) and contract.traits(given[0]).keeps_steps
    shapes = build(given) if keeps_steps else jax.eval_shape(build, given)
    most = sampling.width(shapes, floats) * shapes.floats_per_draw
    width = sampling.replicates * sampling.block(shapes, sampling.width(shapes, floats))
    used = width * shapes.floats_per_draw + _SET_UP_COPIES * sum(x.size for x in jax.tree.leaves(shapes))
    # A CPU gains nothing from more draws than one block's.
    return within_budget(estimate, (seed, given, parameters), used, most if is_on_cpu() else floats)


_program = compiled(_points)


def traced_points(
    seed: Seed, given: Any, parameters: Parameters, sampling: Sampling, scoring: Scoring, **how: Any
) -> Points:
    floats = min(block_floats(), budget_floats() // _COPIES_IN_A_GRADIENT)
    return _program(seed, given, parameters, sampling=sampling, scoring=scoring, floats=floats, **how)
