"""The draws at concrete information, on which any weights can be scored.

Set-up runs in NumPy. So does the kernel, where compiling would take longer than a whole search. Otherwise
all callers share one compiled kernel, in which the number of draws is not fixed.
"""

import itertools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from sjde_jax._core.arrays import is_concrete, known_values, quietly, rounded, stacked, stop_gradient, take, to_host
from sjde_jax._core.compiling import compiled
from sjde_jax._core.cores import in_threads, is_direct, launching_threads, with_wide_vectors
from sjde_jax._core.devices import (
    block_floats,
    budget_floats,
    count_within,
    in_blocks,
    is_on_cpu,
    map_in_batches,
    may_stay_on_host,
    on_each_device,
)
from sjde_jax._core.seeds import fold
from sjde_jax._core.types import Array, PyTree, Seed
from sjde_jax.cost import sobol, tilts
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.kernel import LoopShape, Share, runs_of, sums
from sjde_jax.cost.operating_point import Points
from sjde_jax.cost.scores import Parameters, Scoring, by_replicate, terms
from sjde_jax.cost.stored import StoredDraws
from sjde_jax.cost.traced import Recipe, tilted_means, traced_points
from sjde_jax.decision.weights import Weights, unchecked
from sjde_jax.models.base import Model
from sjde_jax.models.information import Information, source_of
from sjde_jax.models.posteriors import Countable, Draws, Source
from sjde_jax.models.traits import traits_of

_HOST_FLOATS = 2**27  # about a tenth of a second
_HOST_BLOCK_FLOATS = 2**20
_LEAST_HOST_WIDTH = 2**9  # with fewer, NumPy's calls would cost more than their work
_FLOATS_PER_THREAD = 2**23  # some milliseconds of work; less would not repay the hand-over
_PATHS_PER_CALL = 256
_PILOT_DRAWS = 2**12
_PILOT_WORK = 2**16  # for each draw; a larger model's floor takes too long to set up
_PATH_BLOCK = 128
_TIE = 2e-5  # in log odds, which float32 may get wrong by about so much

_kernel = with_wide_vectors(sums)


def rule_points(
    seed: Seed,
    model: Model,
    information: Information,
    weights: Weights,
    sampling: Sampling,
    scoring: Scoring,
    temperature: Array | None = None,
    unlimited: bool = False,
    prepared: bool = True,
) -> tuple[Points, int]:
    """Replicates of the operating point of the rule that is optimal for these weights, and the draws used.

    A hard rule is held fixed under differentiation. It is optimal, so its change adds nothing to the gradient,
    and the weight gradient is the operating point, which needs no backward pass.
    """
    parameters = weights if scoring.is_soft else stop_gradient(weights), temperature
    recipe, traits = Recipe(sampling, scoring, unlimited, prepared), traits_of(model)
    if is_known := is_concrete(model, information):
        source = recipe.source((model, information))
        is_eager = is_direct() or (not sampling.compiles and suits_host(source, sampling))
        if is_eager and is_concrete(seed, parameters) and not scoring.is_soft:
            experiment = Experiment(seed, source, sampling, warns=is_concrete(weights))
            return experiment.points(parameters[0], scoring), sampling.draws_used(source)
        given = rounded(source)
    else:
        source, given = jax.eval_shape(recipe.source, (model, information)), (model, information)
    known = known_values((model, information, weights)) if not model.__needs_jax__ else None
    if known:
        pilot = source if is_known else recipe.source(known[:2])
        recipe = recipe.tilting(_may_be_rare(pilot, to_host(known[2]), scoring))
    lifted = not (prepared or unlimited or traits.keeps_steps or is_concrete(information))
    for_gradient = recipe._replace(lifted=lifted)
    if not (is_known or scoring.is_soft):
        # Only the cost is differentiated, and tilts that it does not need would only add noise.
        for_gradient = for_gradient._replace(scoring=scoring._replace(resolves_errors=False))
        if known:
            for_gradient = for_gradient.tilting(_may_be_rare(pilot, to_host(known[2]), for_gradient.scoring))
        elif not model.__needs_jax__ and is_concrete(model, weights):
            for_gradient = for_gradient.tilting(_rare_errors_may_matter(model, to_host(weights), scoring))
    return traced_points(seed, given, parameters, recipe, for_gradient), sampling.draws_used(source)


def _rare_errors_may_matter(model: Model, weights: Weights, scoring: Scoring) -> bool:
    """To the cost, at some information. It is never below its floor, so an error far rarer than that cannot."""
    if not tilts.prices_right_decisions_too(weights) or not traits_of(model).work_per_draw < _PILOT_WORK:
        return True
    limit = source_of(model, None, means=True, unlimited=True)
    return _may_be_rare(limit, weights, Scoring.for_cost(scoring.form))


def _may_be_rare(source: Source, weights: Weights, scoring: Scoring) -> bool:
    """By a few draws on the host. Tilts would double the time to compile, and most problems need none."""
    sampling, scoring = Sampling(_PILOT_DRAWS), scoring._replace(is_soft=False)
    if not _is_small(source, sampling):
        return True
    means = _host_means(np.zeros(2, np.uint32), source, sampling, weights, scoring)
    return bool(tilts.rare_rows(means.mean(1), weights, scoring, margin=2).any())


class Experiment:
    """With `num_paths`, the source has a first axis of paths, and the points list each path's replicates in turn."""

    def __init__(self, seed: Seed, source: Any, sampling: Sampling, num_paths: int = 0, warns: bool = True) -> None:
        """`seed` is one, or one for each path."""
        self.source, self.sampling, self.num_paths = source, sampling, num_paths
        self._seed = fold(seed, np.arange(num_paths)) if num_paths and seed.ndim == 1 else seed
        self._stored = None if source.num_normals else StoredDraws(self._seed, source, sampling, num_paths, warns)
        with quietly():
            self._listed = source.all_draws() if isinstance(source, Countable) and not num_paths else None

    @property
    def num_draws(self) -> int:
        return self.sampling.draws_used(self.source) * max(self.num_paths, 1)

    def points(self, weights: Weights, scoring: Scoring, by_truth: bool = True) -> Points:
        """Scoring sampled posteriors by themselves, not `by_truth`, makes the cost smooth but trusts them."""
        weights, source, sampling = to_host(weights), self.source, self.sampling
        rows = np.zeros(source.num_hypotheses, bool)
        if self._stored is not None:
            return Points.of(self._stored.means(weights, scoring, by_truth), rows)
        if self._listed is not None:
            return Points.of(_listed_means(self._listed, sampling.replicates, weights, scoring, by_truth), ~rows)
        means = (
            self._on_paths(weights, scoring, False)
            if self.num_paths
            else _means(self._seed, source, sampling, weights, scoring)
        )
        if tilts.can_tilt(source, sampling._replace(num_draws=self.num_draws), is_traced=self.num_paths > 0):
            # Paths with replicates of their own are results each; otherwise only their mean is.
            groups = means.reshape(
                2, self.num_paths if sampling.replicates > 1 and self.num_paths else 1, -1, *means.shape[2:]
            )
            rows = tilts.rare_rows(groups.mean(2), weights, scoring).any(0)
        if rows.any() and self.num_paths:
            means, rows = self._on_paths(weights, scoring, True), rows | True
        elif rows.any():
            with quietly():
                aimed = tilts.tilted(source, weights, scoring.form, rows)
            means, rows = (
                _means(self._seed, aimed, tilts.thinned(sampling, aimed), weights, scoring),
                rows | (len(rows) == 2),
            )
        return Points.of(means, rows)

    def _on_paths(self, weights: Weights, scoring: Scoring, with_tilts: bool) -> np.ndarray:
        source, sampling, count = rounded(self.source), self.sampling, self.num_paths
        size, per_path = sampling.size(source), sum(x.size for x in jax.tree.leaves(source)) / count
        block = sampling.block(source, min(sampling.width(source), _PATH_BLOCK * sampling.replicates))
        batch = count_within(sampling.width(source), block * sampling.replicates)
        chunk = count_within(budget_floats() / 4, per_path, max(_PATHS_PER_CALL, batch))
        mesh, threads = sampling.mesh, launching_threads(sampling.mesh)
        items = [take((self._seed, source), at) for at in in_blocks(count, chunk * (mesh.size if mesh else 1))]
        if with_tilts:
            how = {"sampling": sampling, "scoring": scoring, "floats": block_floats()}
            parts = in_threads(_tilted_paths, [(item, rounded(weights)) for item in items], 1, **how)
        else:
            how = {
                "layout": LoopShape(
                    scoring._replace(resolves_errors=True), sampling.replicates, block, sampling.sampler
                ),
                "batch": batch,
                "mesh": mesh,
            }
            calls = [(item, rounded(weights), Share(*map(np.int32, (0, *runs_of(size // block, 1))))) for item in items]
            parts = [part / (size * len(source.signs)) for part in in_threads(_paths, calls, threads, **how)]
        means = np.concatenate(parts, dtype=float)[:count].swapaxes(0, 1)
        return means.reshape(2, -1, *means.shape[3:])


@quietly()
def _listed_means(draws: Draws, replicates: int, weights: Weights, scoring: Scoring, doubts_ties: bool) -> np.ndarray:
    """Exact, but for a data set at a tie, which rounding may decide either way. The standard error covers both."""

    def means_at(tilt: float) -> np.ndarray:
        tilted = unchecked(weights.a * np.exp(tilt * np.arange(len(weights.a))), weights.b)
        return np.stack([by_replicate(part, 1) for part in terms(scoring.scores(draws, tilted, None), 1)])

    if not doubts_ties:
        return means_at(0).repeat(replicates, 1)
    low, high, signs = means_at(-_TIE), means_at(_TIE), (-1) ** np.arange(replicates)[:, None, None]
    return (high + low) / 2 + signs * (replicates - 1) ** 0.5 * (high - low) / 2


def _floats(source: Source, sampling: Sampling) -> int:
    return sampling.num_draws * source.num_densities * source.floats_per_draw


def _is_small(source: Source, sampling: Sampling) -> bool:
    is_sobol = sampling.sampler == "sobol" and 0 < source.num_normals <= sobol.MAX_DIMENSION
    return is_sobol and _floats(source, sampling) <= _HOST_FLOATS


def suits_host(source: Source, sampling: Sampling) -> bool:
    return may_stay_on_host(sampling.mesh) and _is_small(source, sampling)


def _host_means(seed: Seed, source: Source, sampling: Sampling, weights: Weights, scoring: Scoring) -> np.ndarray:
    width, size = (
        max(count_within(_HOST_BLOCK_FLOATS, source.floats_per_draw), _LEAST_HOST_WIDTH),
        sampling.size(source),
    )
    layout = LoopShape(scoring, sampling.replicates, sampling.block(source, width), sampling.sampler)
    share = Share(0, *runs_of(size // layout.block, 1))
    with quietly():
        return sums(seed, rounded(source), (rounded(weights), None), share, layout=layout) / (size * len(source.signs))


def _means(seed: Seed, source: Source, sampling: Sampling, weights: Weights, scoring: Scoring) -> np.ndarray:
    """[2, replicates, true, decided]. One program serves every number of draws; a last, partial block is masked."""
    size, mesh, scoring = sampling.size(source), sampling.mesh, scoring._replace(resolves_errors=True)
    block = max(sampling.width(source) // sampling.replicates, 1)
    is_odd = size % block > 0
    # On a CPU a partial block needs a second program, which a small cost would not repay.
    if suits_host(source, sampling) and (not sampling.compiles or (is_odd and is_on_cpu())):
        return _host_means(seed, source, sampling, weights, scoring)
    threads = max(min(launching_threads(), _floats(source, sampling) // _FLOATS_PER_THREAD), 1)
    workers = threads if mesh is None else mesh.size
    runs, length = runs_of(-(-size // block), workers)
    ends = np.linspace(0, runs, workers + 1).astype(np.int32)
    limit = np.int32(min(size, np.iinfo(np.int32).max)) if is_odd or not is_on_cpu(mesh) else None
    shares = [Share(first, last - first, np.int32(length), limit) for first, last in itertools.pairwise(ends)]
    arguments = seed, rounded(source), (rounded(weights), None)
    layout = LoopShape(scoring, sampling.replicates, block, sampling.sampler)
    if mesh is None:
        parts = in_threads(_kernel, [(*arguments, share) for share in shares if share.runs], threads, layout=layout)
    else:
        parts = jax.device_get(_on_mesh(arguments, stacked(shares), layout=layout, mesh=mesh))
    return np.sum(parts, 0, float) / (size * len(source.signs))


@compiled
def _on_mesh(arguments: tuple[Seed, Source, Parameters], shares: Share, *, layout: LoopShape, mesh: Mesh) -> Array:
    return on_each_device(
        lambda given, own: sums(given[0], given[1], given[2], take(own, 0), layout=layout)[None],
        arguments,
        shares,
        mesh,
    )


@with_wide_vectors
def _paths(
    items: tuple[Seed, Source], weights: Weights, share: Share, *, layout: LoopShape, batch: int, mesh: Mesh | None
) -> Array:
    def some(shared: tuple[Weights, Share], items: tuple[Seed, Source]) -> Array:
        return map_in_batches(
            lambda item: sums(item[0], item[1], (shared[0], None), shared[1], layout=layout), items, batch
        )

    return on_each_device(some, (weights, share), items, mesh)


@compiled
def _tilted_paths(items: PyTree, weights: Weights, *, sampling: Sampling, scoring: Scoring, floats: int) -> Array:
    def one(item: tuple[Any, Any]) -> Array:
        return tilted_means(*item, (weights, None), sampling, scoring, floats // batch)

    batch = 1 if is_on_cpu() else count_within(floats, _floats(items[1], sampling))
    return map_in_batches(one, items, batch)
