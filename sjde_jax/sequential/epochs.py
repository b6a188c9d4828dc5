"""The epochs of a rollout, with the algebra that its paths share."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import quietly, to_host
from sjde_jax._core.devices import budget_floats
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.sequential.designs import Design, KnownDesign
from sjde_jax.sequential.drivers import Driver
from sjde_jax.sequential.step import Prepared, Procedure, Progress

_EPOCHS_SHARE = 1 / 8  # of the memory budget
_FLOATS_PER_OBJECT = 64


class Epoch(NamedTuple):
    """The steps from one time at which a rule is asked to the next. Paths that share their H share the rest too."""

    start: Array
    steps: Array  # [1]
    prepared: Prepared | None = None
    gains: PyTree = None
    Hs: tuple[Gains, Gains] = (None, None)  # as the model and as the truth take them

    @property
    def end(self) -> int:
        return int(self.start) + int(np.asarray(self.steps)[0])


class Epochs:
    """Each is worked out once, on the host and in double precision, when the first path gets that far."""

    def __init__(
        self,
        procedure: Procedure,
        designs: Sequence[Design],
        times: np.ndarray,
        gains_of: Callable[[Array | None, Array], PyTree],
        room: int | None,
        driver: Driver,
    ) -> None:
        """`room` is the length to which a stack of steps is padded, if it must have one."""
        self._procedure, self._designs, self._times = to_host(procedure), designs, times
        self._gains_of, self._room, self._driver = gains_of, room, driver
        self._known, self._floats, self._lock = list[tuple[Epoch, Progress | None]](), 0, threading.Lock()

    def __iter__(self) -> Iterator[Epoch]:
        progress = None
        for k, time in enumerate(self._times):
            with self._lock:
                if k < len(self._known):
                    epoch, progress = self._known[k]
                else:
                    epoch, progress = self._made(self._times[k - 1] if k else 0, time, progress)
                    if k == len(self._known) and self._floats < _EPOCHS_SHARE * budget_floats():
                        self._known.append((epoch, progress))
                        self._floats += sum(3 * x.size + _FLOATS_PER_OBJECT for x in jax.tree.leaves(epoch))
            yield epoch

    @quietly()
    def _made(self, start: int, time: int, progress: Progress | None) -> tuple[Epoch, Progress | None]:
        epoch, design = Epoch(np.array(start, np.int32), np.full(1, time - start, np.int32)), self._designs[0]
        if not isinstance(design, KnownDesign):
            return self._driver.place(epoch), None
        Hs = tuple(
            one.steps(start, time - start, self._room or time - start)
            for one in self._designs
            if isinstance(one, KnownDesign)
        )
        gains, progress = self._gains_of(Hs[0], epoch.steps), progress or self._procedure.start(design.example).progress
        prepared = self._procedure.prepare(progress, gains, epoch.steps, for_many=True)
        epoch = epoch._replace(prepared=prepared, gains=gains, Hs=(Hs[0], Hs[-1]) if self._room else (None, None))
        return self._driver.place(epoch), prepared.progress
