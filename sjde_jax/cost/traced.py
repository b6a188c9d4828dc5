"""The operating point inside a user's `jit`, `vmap` or `grad`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from sjde_jax._core.arrays import any_in_batch, real_dtype, select
from sjde_jax._core.batching import within_budget
from sjde_jax._core.compiling import compiled
from sjde_jax._core.derivatives import differentiated_as
from sjde_jax._core.devices import block_floats, budget_floats, is_on_cpu
from sjde_jax._core.types import Array, PyTree, Seed
from sjde_jax.cost import tilts
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.kernel import LoopShape, traced_sums
from sjde_jax.cost.operating_point import Points
from sjde_jax.cost.scores import Parameters, Scoring
from sjde_jax.models.information import source_of
from sjde_jax.models.posteriors import Source
from sjde_jax.models.traits import traits_of

_COPIES_IN_A_GRADIENT = 4  # whether it will be differentiated is not known yet
_SET_UP_COPIES = 24  # the working memory of building a source, over the source's own size


def _means(
    seed: Seed, source: Source, parameters: Parameters, sampling: Sampling, scoring: Scoring, floats: int
) -> Array:
    block = sampling.block(source, sampling.width(source, floats))
    layout, size = LoopShape(scoring, sampling.replicates, block, sampling.sampler), sampling.size(source)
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


class Recipe(NamedTuple):
    """What is compiled into an estimate. The flags are those of `source_of`."""

    sampling: Sampling
    scoring: Scoring
    unlimited: bool
    prepared: bool
    lifted: bool = False

    def source(self, given: PyTree) -> Source:
        """`given` is a source, or a model and its information."""
        if not isinstance(given, tuple):
            return given
        flags = {"unlimited": self.unlimited, "prepared": self.prepared, "lifted": self.lifted}
        return source_of(given[0], given[1], means=self.scoring.cross_terms, **flags)

    def tilting(self, may_tilt: bool) -> "Recipe":
        return self._replace(sampling=self.sampling._replace(may_tilt=may_tilt))


@compiled
def _points(seed: Seed, given: PyTree, parameters: Parameters, *, recipe: Recipe, floats: int) -> Points:
    sampling = recipe.sampling

    def estimate(seed: Seed, given: PyTree, parameters: Parameters) -> Points:
        return _source_points(seed, recipe.source(given), parameters, sampling, recipe.scoring, floats)

    if sampling.mesh is not None:  # `within_budget` hides the devices' program, so JAX is shown the mesh here
        place = jax.sharding.reshard if sampling.mesh.explicit_axes else jax.lax.with_sharding_constraint
        seed = place(seed, NamedSharding(sampling.mesh, PartitionSpec()))
    keeps_steps = isinstance(given, tuple) and traits_of(given[0]).keeps_steps
    shapes = recipe.source(given) if keeps_steps else jax.eval_shape(recipe.source, given)
    most = sampling.width(shapes, floats) * shapes.floats_per_draw
    width = sampling.replicates * sampling.block(shapes, sampling.width(shapes, floats))
    used = width * shapes.floats_per_draw + _SET_UP_COPIES * sum(x.size for x in jax.tree.leaves(shapes))
    count = shapes.num_hypotheses
    like = Points.of(np.zeros((2, sampling.replicates, count, count), real_dtype()), np.zeros(count, real_dtype()))
    # A CPU gains nothing from more draws than one block's.
    return within_budget(estimate, (seed, given, parameters), used, most if is_on_cpu() else floats, like)


@compiled
def _program(
    seed: Seed, given: PyTree, parameters: Parameters, *, recipe: Recipe, for_gradient: Recipe, floats: int
) -> Points:
    points = functools.partial(_points, recipe=recipe, floats=floats)
    if for_gradient == recipe:
        return points(seed, given, parameters)
    return differentiated_as(points, lambda _, *same: points(*same, recipe=for_gradient), seed, given, parameters)


def traced_points(seed: Seed, given: PyTree, parameters: Parameters, recipe: Recipe, for_gradient: Recipe) -> Points:
    floats = min(block_floats(), budget_floats() // _COPIES_IN_A_GRADIENT)
    return _program(seed, given, parameters, recipe=recipe, for_gradient=for_gradient, floats=floats)
