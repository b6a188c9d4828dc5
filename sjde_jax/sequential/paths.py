"""What simulated and recorded paths share in a rollout: their epochs, and how the step ends them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, quietly, to_host
from sjde_jax._core.devices import budget_floats
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import take_paths
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.sequential.belief import Belief
from sjde_jax.sequential.designs import Design, KnownDesign
from sjde_jax.sequential.rollout import Advanced, Driver
from sjde_jax.sequential.step import Prepared, Procedure, Progress, State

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


class Paths(NamedTuple):
    state: State  # without its progress, if they share that
    is_open: Array | None  # [L, P], where the rule runs at several levels
    own: PyTree  # the job's

    @classmethod
    def of(cls, procedure: Procedure, H: Gains, shares_design: bool, due: Array | None, own: PyTree) -> "Paths":
        state = procedure.start(H)._replace(due=due)
        is_open = np.ones((procedure.num_levels, 1), bool) if procedure.num_levels else None
        return cls(state.without_progress() if shares_design else state, is_open, own)


class Ending(NamedTuple):
    """All that is known of paths as they end."""

    belief: Belief
    state: State
    stops: Array  # by the rule's own choice
    own: PyTree


def advance(
    procedure: Procedure,
    paths: Paths,
    prepared: Prepared,
    reading: Array,
    horizon: Array,
    report: Callable[[Ending], PyTree],
) -> Advanced:
    """The step, after which a path ends if its rule stops, its readings are used up, or it has become invalid."""
    state, belief, stops = procedure.step(paths.state, prepared, reading)
    stops = computed_once(stops)
    ends = computed_once(stops | (state.progress.time >= horizon) | ~belief._is_valid)
    is_open = None if paths.is_open is None else paths.is_open & ~ends
    after = Paths(state.without_progress() if paths.state.progress is None else state, is_open, paths.own)

    def report_of(some: Array | None) -> PyTree:
        if some is None:
            return report(Ending(belief, state, stops, paths.own))
        # The filter's own state is the bulk of it, and only the rules that need JAX read it.
        lean = state._replace(progress=state.progress._replace(of_design=None), of_readings=None)
        own, rest = take_paths(((*belief._per_path[:-1], None), (lean, stops, paths.own)), some)
        return report(Ending(belief._with(own), *rest))

    if is_open is None:
        return Advanced(after, ~ends, ends, report_of)
    return Advanced(after, namespace(is_open).any(is_open, 0), paths.is_open & ends, report_of)
