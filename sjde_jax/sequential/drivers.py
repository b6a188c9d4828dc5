"""The drivers, which take a rollout's paths from epoch to epoch, and drop each as it ends.

A driver knows nothing of what an epoch does. NumPy's driver compiles nothing, and serves small
problems. JAX's is in `jax_driver.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from sjde_jax._core.arrays import all_numpy, rounded, take, to_host
from sjde_jax._core.devices import budget_floats, count_within
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import for_each_path, take_paths
from sjde_jax._core.types import Array, PyTree
from sjde_jax.sequential.epochs import Epochs

# Paths in a pool, which takes a step before any path takes the next. A large one shares each epoch's fixed cost among
# the many paths that last that long.
_NUMPY_POOL = 2**17
POOL_SHARE = 1 / 8  # of the budget: there is a pool for each thread, and starting one takes a few copies

Kernel = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


class Advanced(NamedTuple):
    """Flags are [P], or [L, P] where a rule runs at several levels."""

    paths: PyTree
    going: Array
    ends: Array  # which paths end now, and so report
    report: Callable[[Array | None], PyTree]  # that of the paths with these numbers, or of all


class Job(Protocol):
    """What a driver sees of a `Rollout`. Every array of paths has them on its last axis."""

    def start(self, given: PyTree, size: int) -> tuple[PyTree, PyTree, Array]:
        """`size` paths, what they read from as they go, and how many of them are wanted."""

    def advance(self, data: PyTree, epoch: PyTree, paths: PyTree) -> Advanced: ...

    @property
    def window(self) -> int:
        """For how many epochs the data last, or 0 if for all. Only the JAX driver is given such a job."""

    def next_window(self, data: PyTree, epoch: PyTree, going: Array) -> PyTree:
        """The data after this epoch, for the paths with these numbers. Negative ones stand for none."""


class Size(NamedTuple):
    """Floats for one path."""

    working: float  # during a step
    kept: float  # between steps


class Keeping(NamedTuple):
    """Asks for a report of every path after certain epochs, and not only at its end."""

    times: np.ndarray  # at which those epochs end
    room: int  # for so many; it picks the compiled program


class Snapshot(NamedTuple):
    """The reports after one epoch. In a compiled pool, a path that has ended keeps its last."""

    reports: PyTree
    numbers: Array | None  # of the paths that these are, unless they are all


def snapshot_at(snapshots: list[Snapshot] | Snapshot, place: Any) -> Snapshot:
    return snapshots[place] if isinstance(snapshots, list) else jax.tree.map(computed_once, take(snapshots, place))


class RolledOut(NamedTuple):
    reports: PyTree  # the last of each path, in the order in which they started
    snapshots: Any  # a list in NumPy, and else one `Snapshot` with a first axis of times
    last_time: int  # that any path reached


class Driver(Protocol):
    @property
    def mesh(self) -> Mesh | None: ...

    @property
    def is_on_host(self) -> bool:
        """Whether the paths are in the host's memory, and take their steps on its cores."""

    def place(self, shared: PyTree) -> PyTree:
        """Values that all paths share, where the paths are."""

    def divide(self, arrays: PyTree) -> PyTree:
        """Values of each path, where the paths are. With a mesh they have a first axis of devices."""

    def pool_size(self, size: Size, paths: float) -> int:
        """The most paths in a pool, on a device that has so many to follow."""

    def apply(self, kernel: Kernel, shared: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        """`kernel(shared, arrays) -> (arrays, result)` on each device's arrays. The result comes back to the host."""

    def roll_out(
        self, job: Job, givens: list[PyTree], size: Size, epochs: Epochs, count: int, keeping: Keeping | None = None
    ) -> RolledOut:
        """`count` paths on each device. The job has been placed."""


class NumpyDriver:
    mesh, is_on_host = None, True

    def __init__(self, is_double: bool = False) -> None:
        self._is_double = is_double

    def place(self, shared: PyTree) -> PyTree:
        return to_host(shared) if self._is_double else rounded(shared)

    def divide(self, arrays: PyTree) -> PyTree:
        return arrays

    def pool_size(self, size: Size, paths: float) -> int:
        return count_within(POOL_SHARE * budget_floats(), size.kept + size.working / 2, _NUMPY_POOL)

    @all_numpy()
    def apply(self, kernel: Kernel, shared: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        return kernel(shared, arrays)

    @all_numpy()
    def roll_out(
        self, job: Job, givens: list[PyTree], size: Size, epochs: Epochs, count: int, keeping: Keeping | None = None
    ) -> RolledOut:
        paths, data, wanted = job.start(self.place(givens[0]), count)
        numbers, reports, snapshots = np.arange(int(wanted)), None, []
        paths = take_paths(paths, numbers)
        for epoch, (time,) in epochs.one_by_one():
            paths, going, is_ready, report = job.advance(data, epoch, for_each_path(paths, len(numbers)))
            if len(some := np.flatnonzero(is_ready if is_ready.ndim == 1 else is_ready.any(0))):
                found, is_ready = report(some), is_ready[..., some]
                reports = reports or jax.tree.map(
                    lambda x, is_ready=is_ready: blank_reports(x, is_ready, count, np), found
                )
                jax.tree.map(functools.partial(_write, numbers[some], is_ready), reports, found)
            if keeping and time in keeping.times:
                snapshots.append(Snapshot(report(None), numbers))
            if not going.any():
                break
            if not going.all():
                paths, numbers = take_paths((paths, numbers), np.flatnonzero(going))
        return RolledOut(reports, snapshots, int(time))


def blank_reports(like: Array, is_ready: Array, count: int, xp: PyTree) -> Array:
    return xp.zeros((*np.broadcast_shapes(like.shape, is_ready.shape)[:-1], count), like.dtype)


def _write(numbers: np.ndarray, is_ready: np.ndarray, reports: np.ndarray, found: np.ndarray) -> None:
    reports[..., numbers] = found if is_ready.ndim == 1 else np.where(is_ready, found, reports[..., numbers])
