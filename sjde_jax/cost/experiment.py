"""The draws at concrete information, on which any weights can be scored.

Set-up runs in NumPy, and so does the kernel where compiling would take longer than a whole search. Otherwise all
callers share one compiled kernel, in which the number of draws is not fixed.
"""

import functools
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import (
    compiled,
    is_concrete,
    known_values,
    portable,
    quietly,
    rounded,
    stop_gradient,
    take,
    to_host,
)
from sjde_jax._core.cores import in_threads, is_direct, usable_cores, with_wide_vectors
from sjde_jax._core.devices import block_floats, budget_floats, in_blocks, lanes_within, map_in_batches
from sjde_jax._core.seeds import fold
from sjde_jax.cost import sobol, tilts
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.kernel import Layout, runs_of, sums, traced_sums
from sjde_jax.cost.operating_point import Points
from sjde_jax.cost.scores import Scoring
from sjde_jax.cost.stored import StoredDraws
from sjde_jax.cost.traced import source_of, tilted_means, traced_points
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Source

_HOST_FLOATS = 2**27  # about a tenth of a second
_HOST_BLOCK_FLOATS = 2**20
_FLOATS_PER_THREAD = 2**23  # some milliseconds of work; less would not repay the hand-over
_PATHS_PER_CALL = 256
_PILOT_DRAWS = 2**12
_PATH_BLOCK = 128

_exact_source = portable(source_of)
_kernel, _on_mesh = with_wide_vectors(sums), compiled(traced_sums)


def build_source(model: Model, information: Any, means: bool, unlimited: bool = False, prepared: bool = True) -> Any:
    build = _exact_source if model._is_exact else source_of
    return build(model, information, means=means, unlimited=unlimited, prepared=prepared)


def rule_points(
    seed: Any,
    model: Model,
    information: Any,
    weights: Weights,
    sampling: Sampling,
    scoring: Scoring,
    temperature: Any = None,
    unlimited: bool = False,
    prepared: bool = True,
) -> tuple[Points, int]:
    """Replicates of the operating point of the rule that is optimal for these weights, and the draws used.

    A hard rule is held fixed under differentiation. It is optimal, so its own change adds nothing to the cost's slope,
    and the weight gradient is the operating point, which needs no backward pass.
    """
    parameters = weights if scoring.is_soft else stop_gradient(weights), temperature
    how = {"unlimited": unlimited, "prepared": prepared}
    build = functools.partial(build_source, means=scoring.cross_terms, unlimited=unlimited, prepared=prepared)
    if is_concrete(model, information):
        source = build(model, information)
        is_eager = is_direct() or (not sampling.compiles and _suits_host(source, sampling))
        if is_eager and is_concrete(seed, parameters) and not scoring.is_soft and sampling.mesh is None:
            experiment = Experiment(seed, source, sampling, warns=is_concrete(weights))
            return experiment.points(parameters[0], scoring), sampling.draws_used(source)
        given = rounded(source)
    else:
        source, given = jax.eval_shape(build, model, information), (model, information)
    if model._is_exact and (known := known_values((model, information, weights))):
        sampling = sampling._replace(may_tilt=_may_be_rare(build(*known[:2]), to_host(known[2]), scoring))
    return traced_points(seed, given, parameters, sampling, scoring, **how), sampling.draws_used(source)


def _may_be_rare(source: Source, weights: Weights, scoring: Scoring) -> bool:
    """By a few draws on the host. Tilts would double the time to compile, and most problems need none."""
    sampling, scoring = Sampling(_PILOT_DRAWS), scoring._replace(is_soft=False)
    if not _suits_host(source, sampling):
        return True
    means = Experiment(np.zeros(2, np.uint32), source, sampling)._means(source, sampling, weights, scoring)
    return bool(tilts.rare_rows(means.mean(1), weights, scoring, margin=2).any())


class Experiment:
    """With `num_paths`, the source has a first axis of paths, and the points list each path's replicates in turn."""

    def __init__(self, seed: Any, source: Any, sampling: Sampling, num_paths: int = 0, warns: bool = True) -> None:
        """`seed` is one, or one for each path."""
        self.source, self.sampling, self.num_paths = source, sampling, num_paths
        self._seed = fold(seed, np.arange(num_paths)) if num_paths and seed.ndim == 1 else seed
        self._stored = None if source.num_normals else StoredDraws(self._seed, source, sampling, num_paths, warns)

    @property
    def num_draws(self) -> int:
        return self.sampling.draws_used(self.source) * max(self.num_paths, 1)

    def points(self, weights: Weights, scoring: Scoring, by_truth: bool = True) -> Points:
        """Scoring sampled posteriors by themselves, not `by_truth`, makes the cost smooth but trusts them."""
        weights, source, sampling = to_host(weights), self.source, self.sampling
        rows = np.zeros(source.num_hypotheses, bool)
        if self._stored is not None:
            return Points.of(self._stored.means(weights, scoring, by_truth), rows)
        means = (
            self._on_paths(weights, scoring, False)
            if self.num_paths
            else self._means(source, sampling, weights, scoring)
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
            means, rows = self._means(aimed, tilts.thinned(sampling, aimed), weights, scoring), rows | (len(rows) == 2)
        return Points.of(means, rows)

    def _means(self, source: Source, sampling: Sampling, weights: Weights, scoring: Scoring) -> np.ndarray:
        size, arguments = sampling.size(source), (self._seed, rounded(source), (rounded(weights), None))
        block, scoring = sampling.block(source, sampling.lanes(source)), scoring._replace(resolves_errors=True)
        is_odd = block * sampling.replicates < min(sampling.lanes(source), 2**12)  # it would need a kernel of its own
        if _suits_host(source, sampling) and (is_odd or not sampling.compiles):
            lanes = max(lanes_within(_HOST_BLOCK_FLOATS, source.floats_per_draw), 2**9)
            layout = Layout(scoring, sampling.replicates, sampling.block(source, lanes), sampling.sampler)
            with quietly():
                return sums(*arguments, 0, *runs_of(size // layout.block, 1), layout=layout) / (
                    size * len(source.signs)
                )
        if sampling.mesh is not None:
            layout = Layout(scoring, sampling.replicates, block, sampling.sampler)
            return to_host(_on_mesh(*arguments, blocks=size // block, layout=layout, mesh=sampling.mesh)) / (
                size * len(source.signs)
            )
        threads = max(min(usable_cores(), _floats(source, sampling) // _FLOATS_PER_THREAD), 1)
        runs, length = runs_of(size // block, threads)
        shares = [share for share in np.array_split(np.arange(runs), threads) if len(share)]
        calls = [(*arguments, *map(np.int32, (share[0], len(share), length))) for share in shares]
        parts = in_threads(
            _kernel, calls, threads, layout=Layout(scoring, sampling.replicates, block, sampling.sampler)
        )
        return np.sum(parts, 0, float) / (size * len(source.signs))

    def _on_paths(self, weights: Weights, scoring: Scoring, with_tilts: bool) -> np.ndarray:
        source, sampling, count = rounded(self.source), self.sampling, self.num_paths
        size, per_path = sampling.size(source), sum(x.size for x in jax.tree.leaves(source)) / count
        block = sampling.block(source, min(sampling.lanes(source), _PATH_BLOCK * sampling.replicates))
        batch = lanes_within(sampling.lanes(source), block * sampling.replicates)
        chunk = lanes_within(budget_floats() / 4, per_path, max(_PATHS_PER_CALL, batch))
        items = [take((self._seed, source), at) for at in in_blocks(count, chunk)]
        if with_tilts:
            how = {"sampling": sampling, "scoring": scoring, "floats": block_floats()}
            parts = in_threads(_tilted_paths, [(item, rounded(weights)) for item in items], 1, **how)
        else:
            how = {
                "layout": Layout(scoring._replace(resolves_errors=True), sampling.replicates, block, sampling.sampler),
                "batch": batch,
            }
            calls = [(item, rounded(weights), *map(np.int32, runs_of(size // block, 1))) for item in items]
            parts = [part / (size * len(source.signs)) for part in in_threads(_paths, calls, usable_cores(), **how)]
        means = np.concatenate(parts, dtype=float)[:count].swapaxes(0, 1)
        return means.reshape(2, -1, *means.shape[3:])


def _floats(source: Source, sampling: Sampling) -> int:
    return sampling.num_draws * source.num_densities * source.floats_per_draw


def _suits_host(source: Source, sampling: Sampling) -> bool:
    is_sobol = sampling.sampler == "sobol" and 0 < source.num_normals <= sobol.MAX_DIMENSION
    return is_sobol and _floats(source, sampling) <= _HOST_FLOATS


@with_wide_vectors
def _paths(items: Any, weights: Weights, runs: Any, length: Any, *, layout: Layout, batch: int) -> Any:
    return map_in_batches(
        lambda item: sums(item[0], item[1], (weights, None), 0, runs, length, layout=layout), items, batch
    )


@compiled
def _tilted_paths(items: Any, weights: Weights, *, sampling: Sampling, scoring: Scoring, floats: int) -> Any:
    def one(item: tuple[Any, Any]) -> Any:
        return tilted_means(*item, (weights, None), sampling, scoring, floats // batch)

    batch = 1 if jax.default_backend() == "cpu" else lanes_within(floats, _floats(items[1], sampling))
    return map_in_batches(one, items, batch)
