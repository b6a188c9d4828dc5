"""Simulated data sets, followed from one stage to the next. Each walk has as many lanes under every hypothesis."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import compiled, real_dtype, rounded, take, to_host
from sjde_jax._core.devices import in_blocks
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.linalg import squared_norm
from sjde_jax._core.seeds import fold, generator
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.cost.quantile import to_normal
from sjde_jax.cost.scores import counted
from sjde_jax.cost.stored import sample_draws
from sjde_jax.decision.optimal import judge
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Draws, Moments
from sjde_jax.models.gaussian.channel import Channel
from sjde_jax.models.gaussian.statistics import fuse
from sjde_jax.sequential.design import Design, path_seeds
from sjde_jax.sequential.rules.base import Schedule

_LANES_PER_PATH = 4  # of a random design, under each hypothesis
_PARTICLE_BLOCK = 256


def stage_times(schedule: Schedule, typical: float, fineness: float) -> np.ndarray:
    """The allowed times, thinned to gaps of about typical / fineness, and to wider ones where few runs last."""
    last, times = int(schedule.max_time), [0]
    while times[-1] < last:
        t = times[-1]
        gap = max(typical, t * min(4 * (t / typical) ** 2, 20)) / fineness
        times.append(int(schedule.next_look(min(t + max(int(gap + (t > typical)), 1), last))))
    return np.array(times[1:], np.int32)


class Stage(NamedTuple):
    """From one statistic z to the next: keep z + take w, with w = gains signal + unit noise."""

    root: Any
    gains: Any
    keep: Any
    take: Any
    channel: Channel


class Course:
    """A model and a design, cut into stages."""

    def __init__(self, model: Model, design: Design, times: np.ndarray) -> None:
        self.model: Any = to_host(model) if model._is_exact else model
        self.design, self.times, self.gaps = design, times, np.diff(times, prepend=0).tolist()
        self._known: dict[int, Stage] = {}

    @functools.cached_property
    def roots(self) -> Any:
        return self.model._prior_roots(True)

    def work(self, means: bool, form: str) -> float:
        """Passes over memory for one lane and one stage, roughly."""
        count, size = self.model.num_hypotheses, self.model.num_params
        if not self.model._is_exact:
            return self.model._work_per_draw() / 2**7 / count
        rows = len(self.model._signal_origin)
        products = 0 if self.roots.ndim == 2 else rows * (rows + size * means) / 16
        set_up = self.design.is_random * (16 * rows + products * rows) / _LANES_PER_PATH / count
        return (
            count
            * (8 + 2 * rows + products + set_up + means * size * (3 + count * (form == "general")))
            * (1 + self.model.is_complex)
        )

    def stage(self, k: int, last: Stage | None, paths: Any) -> Stage:
        if k in self._known:
            return self._known[k]
        model, start, gap = self.model, self.times[k] - self.gaps[k], self.gaps[k]
        if paths is not None:
            added = model._information(paths[:, start : start + gap], np.full(len(paths), gap))
        elif self.design.stacked:
            added = model._information(to_host(self.design.H)[start : start + gap], gap)
        else:
            added = self.design.information(model, gap)
        size, root = added.shape[-1], 0 * added if last is None else last.root
        if model._is_diagonal:
            root, maps = fuse(root, np.array([1.0, 0]), added[..., None, :], np.array([0.0, 1]), True)
            maps = maps[..., 0], maps[..., 1]
        else:
            root, maps = fuse(root, np.eye(size, 2 * size), added, np.eye(size, 2 * size, size), False)
            maps = maps[..., :size], maps[..., size:]
        stage = Stage(root, *rounded((added / model._deviation, *maps, model._channel(root))))
        if paths is None:
            self._known[k] = stage
        return stage

    def walk(self, seed: Any, lanes: int, means: bool) -> Any:
        """With about `lanes` in all, and at least one in each replicate under each hypothesis."""
        each = _LANES_PER_PATH if self.design.is_random else 1
        units = max(lanes // (self.model.num_hypotheses * each * REPLICATES), 1) * REPLICATES
        paths = self.design.paths(self.model, path_seeds(fold(seed, 0), 0, units)) if self.design.is_random else None
        return (GaussianWalk if self.model._is_exact else SampledWalk)(self, fold(seed, 1), units, each, paths, means)


class _Walk:
    """Lanes lie as [unit, hypothesis, each]. A unit is independent of the others, and has one path of H."""

    def __init__(self, course: Course, seed: Any, units: int, each: int, paths: Any, means: bool) -> None:
        self.course, self.paths, self._means, self._seed = course, paths, means, seed
        count = course.model.num_hypotheses
        self.units, self.hypotheses, _ = (x.ravel() for x in np.indices((units, count, each), np.int32))
        self.replicates, self.per_replicate = self.units % REPLICATES, units * each // REPLICATES


class GaussianWalk(_Walk):
    def __init__(self, course: Course, seed: Any, units: int, each: int, paths: Any, means: bool) -> None:
        super().__init__(course, seed, units, each, paths, means)
        model, self.rng = course.model, generator(seed)
        self.stage: Any = None
        signals = [
            model._signal(i, model._centred_prior(i, course.roots, self._prior_normals(i, units, each)))
            for i in range(model.num_hypotheses)
        ]
        signals = rounded(np.stack([x.reshape(-1, units, each) for x in signals], 2))
        self._signal = (
            signals.reshape(len(signals), -1)
            if paths is None
            else signals.swapaxes(0, 1).reshape(units, len(signals), -1)
        )
        self.z = np.zeros_like(self._signal)

    def _prior_normals(self, hypothesis: int, units: int, each: int) -> np.ndarray:
        """Stratified in each replicate along the line to the nearest other mean, since errors come from that side."""
        model, root = self.course.model, self.course.roots[hypothesis]
        normals, gaps = (
            self.normals((root.shape[-1], units * each)),
            model._centred_means - model._centred_means[hypothesis],
        )
        gap = gaps[np.argsort(squared_norm(gaps, 1))[1]]
        line = root * gap if root.ndim == 1 else gap @ root
        if model.is_complex or not line.any():
            return normals
        count, line = units * each // REPLICATES, line / np.linalg.norm(line)
        strata = self.rng.permuted(np.tile(np.arange(count), (REPLICATES, 1)), axis=1) + self.rng.random(
            (REPLICATES, count)
        )
        along = (
            to_normal((strata * ((2**32 - 1) / count)).astype(np.uint32)).reshape(REPLICATES, -1, each).swapaxes(0, 1)
        )
        return normals + line[:, None] * (along.ravel() - line @ normals)

    def normals(self, shape: tuple[int, ...]) -> np.ndarray:
        if not self.course.model.is_complex:
            return self.rng.standard_normal(shape, real_dtype())
        return 0.5**0.5 * (
            self.rng.standard_normal(shape, real_dtype()) + 1j * self.rng.standard_normal(shape, real_dtype())
        )

    def advance(self, k: int) -> Draws:
        self.stage = stage = self.course.stage(k, self.stage, self.paths)
        read = self.course.model._read
        self.z = read(stage.keep, self.z) + read(
            stage.take, read(stage.gains, self._signal) + self.normals(self.z.shape)
        )
        return self.draws(stage.channel, self.z)

    def draws(self, channel: Channel, z: Any) -> Draws:
        reference = channel.centres[..., 0, :]
        log_evidence, means, mmse = channel.beliefs(reference, z - reference[..., None], self._means)
        count, pinned = len(mmse), channel.pinned
        if self.paths is not None:
            mmse, pinned = np.broadcast_to(mmse, log_evidence.shape).reshape(count, -1), take(pinned, 0)
            log_evidence, means = (
                log_evidence.reshape(count, -1),
                means if means is None else means.reshape(*means.shape[:2], -1),
            )
        if count == 2 and pinned is None and means is not None:  # only the distance between the two matters
            means = np.sqrt(squared_norm(means[1] - means[0])) * np.array([[[0]], [[1]]], mmse.dtype)
        return Draws(Moments(log_evidence, means, mmse), pinned)

    def keep(self, wanted: np.ndarray) -> np.ndarray:
        """Drops lanes that are not wanted, as far as it can, and gives the places of the rest."""
        if self.paths is None:
            kept = np.flatnonzero(wanted)
            self._signal, self.z = self._signal.take(kept, -1), self.z.take(kept, -1)
            return kept
        units = wanted.reshape(len(self.paths), -1).any(1)
        self.paths, self._signal, self.z = take((self.paths, self._signal, self.z), units)
        self.stage = self.stage._replace(root=self.stage.root[units])
        return np.flatnonzero(np.repeat(units, self.z.shape[-1]))


class SampledWalk(_Walk):
    """Each stage simulates its data afresh, from seeds that make it an extension of the last."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._lanes = np.arange(len(self.units))

    def advance(self, k: int) -> Draws:
        course, lanes = self.course, self._lanes
        time = course.times[k] if self.paths is None else np.full(len(self.paths), course.times[k])
        source = course.model._source(course.design.information(course.model, time, self.paths))
        rows = None if self.paths is None else self.units[lanes]
        draws = sample_draws(source, self.hypotheses[lanes], fold(self._seed, lanes), rows)
        return jax.tree.map(lambda x: np.moveaxis(x, 0, -1), draws._replace(pinned=None, weight=None))._replace(
            pinned=take(draws.pinned, 0)
        )

    def keep(self, wanted: np.ndarray) -> np.ndarray:
        self._lanes = self._lanes[wanted]
        return np.flatnonzero(wanted)


def some_of(draws: Draws, lanes: np.ndarray) -> Draws:
    size = draws.posteriors.log_evidence.shape[-1]
    chosen = jax.tree.map(lambda x: x.take(lanes, -1) if x.shape[-1] == size else x, draws._replace(pinned=None))
    return chosen._replace(pinned=draws.pinned)


def joined(parts: Sequence[Draws]) -> Draws:
    sizes = [part.posteriors.log_evidence.shape[-1] for part in parts]

    def join(*leaves: Any) -> Any:
        return np.concatenate(
            [x if x.shape[-1] == n else x.repeat(n, -1) for x, n in zip(leaves, sizes, strict=True)], -1
        )

    return jax.tree.map(join, *(part._replace(pinned=None) for part in parts))._replace(pinned=parts[0].pinned)


def judged(draws: Draws, weights: Weights, form: str) -> tuple[Any, Any, Any]:
    """Each lane's decision, its estimation risk and q."""
    return _over_lanes(_judged, _judged_particles, draws, weights, form)


def scored(draws: Draws, weights: Weights, form: str) -> tuple[Any, Any, Any]:
    """Each lane's decision, how much it counts towards each hypothesis, and its loss under each."""
    return _over_lanes(_scored, _scored_particles, draws, weights, form)


def _judged(draws: Draws, weights: Weights, form: str) -> Any:
    verdict = judge(draws.posteriors, weights, draws.pinned, form)
    return verdict.decision, verdict.expense, stack(verdict.probs)


def _scored(draws: Draws, weights: Weights, form: str) -> Any:
    verdict = judge(draws.posteriors, weights, draws.pinned, form)
    return verdict.decision, *map(
        stack, counted(draws, verdict, None if draws.posteriors.means is None else verdict.estimate)
    )


def _for_particles(function: Any) -> Any:
    def block(draws: Draws, pinned: Any, weights: Weights, *, form: str) -> Any:
        return jax.vmap(lambda one: function(one._replace(pinned=pinned), weights, form), -1, -1)(draws)

    return compiled(block)


_judged_particles, _scored_particles = _for_particles(_judged), _for_particles(_scored)


def _over_lanes(function: Any, for_particles: Any, draws: Draws, weights: Weights, form: str) -> Any:
    if isinstance(draws.posteriors, Moments):
        return function(draws, weights, form)
    size = draws.posteriors.log_evidence.shape[-1]
    blocks = in_blocks(size, _PARTICLE_BLOCK)
    parts = [for_particles(some_of(draws, at)._replace(pinned=None), draws.pinned, weights, form=form) for at in blocks]
    return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., :size], *jax.device_get(parts))
