"""Prepares a simulation's trials on the host, and sends them to the device in blocks of one size."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import padded, portable, rounded, stacked, take
from sjde_jax._core.cores import in_threads, usable_cores
from sjde_jax._core.devices import block_floats, budget_floats, in_blocks, lanes_within
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import fold
from sjde_jax.decision.weights import GENERAL
from sjde_jax.models.base import Model
from sjde_jax.models.history import Steps
from sjde_jax.sequential.criterion import FIRST_GUESS, refuse_below_floor
from sjde_jax.sequential.design import Design, path_seeds
from sjde_jax.sequential.rules.fixed import FixedSample
from sjde_jax.sequential.rules.sjde import SJDE
from sjde_jax.sequential.trials import Shared, Trials, drawn_at_once, step_by_step
from sjde_jax.sequential.watch import Procedure

_MOST_CPU_TRIALS = 2**11  # in a block
_MOST_TRIALS = 2**16
_RESULTS_PER_FETCH = 2**19
_PATHS_PER_FETCH = 2**12
_PILOT_PATHS = 16

_prior_roots = portable(lambda model: model._prior_roots(True))
_channel = portable(lambda model, information: model._channel(information))


def capacity_of(max_time: int, is_shared: bool) -> int:
    """Room for a path, in few sizes so that another max_time rarely compiles again."""
    return 4 ** max(5 if is_shared else 4, -(-(max_time - 1).bit_length() // 2))


def floats_per_data_set(procedure: Procedure, H: Any, capacity: int, shares_information: bool) -> int:
    """The working memory of one belief and its statistics."""
    model: Any = procedure.model
    count, size = model.num_hypotheses, model.num_params
    if not model._is_exact:
        steps = Steps(None if H is None else np.broadcast_to(H, (capacity, *H.shape)), 0, capacity)
        return model._floats_per_posterior(steps) + count * count * size
    both = size + model.num_readings if hasattr(model, "num_readings") else size + len(np.atleast_1d(H))
    channel = 0 if shares_information else 4 * (count + 2) * both * (1 if hasattr(model, "variances") else both)
    return (1 + model.is_complex) * (
        count * (4 * both + (count * size if procedure.form == GENERAL else 0)) + channel
    ) + 64


class Simulation:
    def __init__(
        self,
        seed: Any,
        procedure: Procedure,
        design: Design,
        levels: np.ndarray,
        true: tuple[Model, Design] | None,
        mesh: Any,
    ) -> None:
        """`true` is the model that makes the data, with the design as it reads it."""
        model, weights, rule = procedure.model, procedure.weights, procedure.rule
        self._seed, self._procedure, self._design, self._levels, self._true, self._mesh = (
            seed,
            procedure,
            design,
            levels,
            true,
            mesh,
        )
        self._is_timed, self._criterion = isinstance(rule, SJDE | FixedSample), None
        self._times, self._reached = np.minimum(levels, design.max_time).astype(int), levels <= design.max_time
        if isinstance(rule, SJDE):
            self._criterion = rule._criterion(model, weights, design)
            refuse_below_floor(fold(seed, 1), model, weights, design, levels)
            if design.is_random:  # a first guess for every path
                seeds = path_seeds(fold(seed, 1), 0, _PILOT_PATHS)
                found = [
                    self._criterion.path_times(seeds, design, design.paths(model, seeds), x, FIRST_GUESS)
                    for x in levels
                ]
                self._times = np.median([times for times, _ in found], 1).astype(int)
            else:
                self._times, self._reached = map(
                    np.array, zip(*(self._criterion.known_time(fold(seed, 1), design, x) for x in levels), strict=True)
                )
        truth = model if true is None else true[0]
        if self._is_timed:  # the level is all in the time, so every level shares one program
            procedure = replace(procedure, rule=rule._at(0.0))
        roots = _prior_roots(truth) if truth._is_exact else None
        self._shared = jax.device_put(
            rounded(Shared(fold(seed, 0), procedure, truth, roots, None if self._is_timed else levels))
        )

    def trials(self, count: int) -> Iterator[Trials]:
        """In batches of many blocks, so that the host seldom waits for the device."""
        model, design = self._procedure.model, self._design
        batch = lanes_within(
            _RESULTS_PER_FETCH, len(self._levels) * model.num_hypotheses, 2**11 if not model._is_exact else np.inf
        )
        if design.is_random:
            per_path = floats_per_data_set(self._procedure, self._paths(0, 1)[0][0, 0], 256, False) * 4
            batch = min(design.paths_in_budget(), lanes_within(budget_floats(), per_path), _PATHS_PER_FETCH)
        for first in range(0, count, batch):
            trials = self._batch(first, min(batch, count - first))
            if np.any(trials.decision < 0) or np.any(trials.time < 0):
                raise InputError(
                    "A trial gave NaN, or data that are impossible under every hypothesis. Check that the design is "
                    "finite, and that the likelihood is finite and fits the model that makes the data."
                )
            yield trials

    def _paths(self, first: int, count: int) -> tuple[Any, Any]:
        """H as the model and as the truth read it."""
        seeds = path_seeds(fold(self._seed, 2), first, count)
        readers = [(self._procedure.model, self._design), *([self._true] if self._true else [])]
        found = [design.paths(model, seeds) if design.is_random else design.H for model, design in readers]
        return found[0], found[-1]

    def _batch(self, first: int, count: int) -> Trials:
        model, design, paths = self._procedure.model, self._design, self._paths(first, count)
        if not self._is_timed:
            return self._stepped(first, count, paths, design.max_time)
        found = []
        for level, time, reached in zip(self._levels, self._times, self._reached, strict=True):
            if design.is_random and self._criterion is not None:
                time, reached = self._criterion.path_times(
                    path_seeds(fold(self._seed, 2), first, count), design, paths[0], level, time
                )
            time = (
                np.minimum(self._procedure.rule._schedule.next_look(time), design.max_time)
                if np.min(time) > 0
                else time
            )
            time = np.broadcast_to(time, count) if design.is_random else time
            if model._is_exact and self._true is None:
                information = design.information(model, time, paths[0] if design.is_random else None)
                trials = self._drawn(
                    first, count, information, take(paths[0], (0,) * (design.stacked + design.is_random))
                )
            else:
                trials = self._stepped(first, count, paths, time)
            time, reached = (np.broadcast_to(np.reshape(x, (-1, 1)), trials.decision.shape) for x in (time, reached))
            found.append(trials._replace(time=time, reached=reached))
        return jax.tree.map(lambda x: x.swapaxes(0, 1), stacked(found))

    def _drawn(self, first: int, count: int, information: Any, H: Any) -> Trials:
        channel = _channel(self._procedure.model, information)
        floats = floats_per_data_set(self._procedure, H, 0, not self._design.is_random)
        return self._blocks(drawn_at_once, first, count, floats, lambda at: take((information, channel), at), {})

    def _stepped(self, first: int, count: int, paths: Any, time: Any) -> Trials:
        design, model = self._design, self._procedure.model
        keeps_steps = design.stacked or not model._is_exact
        capacity = capacity_of(design.max_time, model._is_exact and not design.is_random) if keeps_steps else 0
        H, axis = take(paths[0], (0,) * (design.stacked + design.is_random)), int(design.is_random)
        if self._true is not None:
            true_reading = self._true[0]._reading(take(paths[1], (0,) * (design.stacked + axis)))
            if true_reading.size != model._reading(H).size or (true_reading.dtype.kind == "c") > (
                model._reading(H).dtype.kind == "c"
            ):
                raise InputError(
                    f"truth gives {true_reading.dtype} readings of shape {true_reading.shape}, which model cannot take."
                )
        time = np.broadcast_to(np.int32(time), count) if design.is_random else np.int32(time)

        def given(at: Any) -> Any:
            Hs, times = take((paths, time), at)
            return tuple(padded(x, capacity, axis=axis) for x in Hs) if design.stacked else Hs, times

        floats = floats_per_data_set(
            self._procedure, H, capacity, not design.is_random
        ) + 2 * axis * capacity * np.size(H)
        floats += 0 if self._is_timed else 4 * len(self._levels) * (model.num_params + model.num_hypotheses + 8)
        return self._blocks(
            step_by_step, first, count, floats, given, {"stacked": design.stacked, "capacity": capacity}
        )

    def _blocks(
        self, program: Any, first: int, count: int, floats: int, given: Callable[[Any], Any], options: Any
    ) -> Trials:
        """`given(rows)` is what the program needs for those trials; for a known design, `given(...)` serves all."""
        model, most = self._procedure.model, _MOST_CPU_TRIALS if jax.default_backend() == "cpu" else _MOST_TRIALS
        block = lanes_within(block_floats(), floats * model.num_hypotheses, most) * (
            1 if self._mesh is None else self._mesh.size
        )
        rows = in_blocks(count, block)
        common = None if self._design.is_random else jax.device_put(rounded(given(...)))
        calls = [
            (self._shared, first + at, common, rounded(given(at)) if self._design.is_random else None) for at in rows
        ]
        # Users' code may call LAPACK, which can deadlock side by side.
        threads = usable_cores() if self._mesh is None and self._shared.roots is not None and model._is_exact else 1
        parts = in_threads(program, calls, threads, mesh=self._mesh, **options)
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
