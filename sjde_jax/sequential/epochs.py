"""The epochs of a rollout, with the algebra that its paths share."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import padded, quietly, to_host
from sjde_jax._core.devices import budget_floats, count_within
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.sequential.designs import Design, KnownDesign
from sjde_jax.sequential.step import Prepared, Procedure, Progress

_EPOCHS_SHARE = 1 / 8  # of the memory budget
_FLOATS_PER_OBJECT = 64
_COPIES = 3  # of each float: one where the paths are, and one of twice the size on the host
# Most paths end within the first stretch, and each later one ends so many times as late. The longest can still be
# interrupted soon, and the floats keep a large model's factors from being worked out far ahead.
_FIRST_STRETCH, _STRETCH_GROWTH, _LONGEST_STRETCH, _STRETCH_FLOATS = 16, 4, 1024, 2**21


class Epoch(NamedTuple):
    """The steps from one time at which a rule is asked to the next. Paths that share their H share the rest too."""

    start: Array
    steps: Array  # [1]
    prepared: Prepared | None = None
    gains: PyTree = None
    Hs: tuple[Gains, Gains] = (None, None)  # as the model and as the truth take them


class Stretch(NamedTuple):
    """Consecutive epochs, which a compiled program takes in one launch."""

    epochs: Epoch  # stacked, and padded to one length
    times: np.ndarray  # at which the real ones end


_Made = tuple[Stretch, Progress | None]  # with the progress at its end


class Epochs:
    """Each is worked out once, on the host and in double precision, when the first path gets near it."""

    def __init__(
        self,
        procedure: Procedure,
        designs: Sequence[Design],
        times: np.ndarray,
        gains_of: Callable[[Array | None, Array], PyTree],
        room: int | None,
        place: Callable[[PyTree], PyTree],
    ) -> None:
        """`room` is the length to which a stack of steps is padded, if it must have one."""
        self._procedure, self._designs, self._times = to_host(procedure), designs, times
        self._gains_of, self._room, self._place = gains_of, room, place
        # A lone step's gains have another form than pooled ones, and all the epochs of a stretch must have one form.
        self._least_room = min(int(np.diff(times, prepend=0).max()), 2)
        self._known, self._floats, self._lock = dict[int, _Made](), 0, threading.Lock()

    def one_by_one(self) -> Iterator[Stretch]:
        """Each is one epoch, which is not stacked."""
        return self._each(self._single)

    def in_stretches(self, window: int) -> Iterator[Stretch]:
        """Each holds whole windows of so many epochs, a power of two. With 0 their lengths grow from a short one."""
        return self._each(functools.partial(self._stacked, window))

    def _each(self, make: Callable[[int, Progress | None], _Made]) -> Iterator[Stretch]:
        """A rollout's driver always asks in the same way, so what is made can be kept for the next."""
        first, progress = 0, None
        while first < len(self._times):
            with self._lock:
                stretch, progress = made = self._known.get(first) or make(first, progress)
                if first not in self._known and self._floats < _EPOCHS_SHARE * budget_floats():
                    self._known[first] = made
                    self._floats += sum(_COPIES * x.size + _FLOATS_PER_OBJECT for x in jax.tree.leaves(stretch.epochs))
            first += len(stretch.times)
            yield stretch

    def _single(self, k: int, progress: Progress | None) -> _Made:
        epoch, progress = self._made(k, progress)
        return Stretch(self._place(epoch), self._times[k : k + 1]), progress

    def _stacked(self, window: int, first: int, progress: Progress | None) -> _Made:
        epoch, progress = self._made(first, progress)
        if window:
            room = length = max(window, _LONGEST_STRETCH)
        else:
            most_floats = min(_STRETCH_FLOATS, _EPOCHS_SHARE * budget_floats() / _COPIES)
            room = count_within(most_floats, sum(map(np.size, jax.tree.leaves(epoch))), _LONGEST_STRETCH)
            length = min(max((_STRETCH_GROWTH - 1) * first, _FIRST_STRETCH), room)
        times, epochs = self._times[first : first + length], [epoch]
        for k in range(first + 1, first + len(times)):
            epoch, progress = self._made(k, progress)
            epochs.append(epoch)
        return Stretch(self._place(jax.tree.map(lambda *x: padded(np.stack(x), room), *epochs)), times), progress

    @quietly()
    def _made(self, k: int, progress: Progress | None) -> tuple[Epoch, Progress | None]:
        start, time = self._times[k - 1] if k else 0, self._times[k]
        epoch, design = Epoch(np.array(start, np.int32), np.full(1, time - start, np.int32)), self._designs[0]
        if not isinstance(design, KnownDesign):
            return epoch, None
        room = self._room or max(time - start, self._least_room)
        Hs = tuple(one.steps(start, time - start, room) for one in self._designs if isinstance(one, KnownDesign))
        gains, progress = self._gains_of(Hs[0], epoch.steps), progress or self._procedure.start(design.example).progress
        prepared = self._procedure.prepare(progress, gains, epoch.steps, for_many=True)
        epoch = epoch._replace(prepared=prepared, gains=gains, Hs=(Hs[0], Hs[-1]) if self._room else (None, None))
        return epoch, prepared.progress
