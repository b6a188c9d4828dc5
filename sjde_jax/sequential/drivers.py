"""The drivers, which take a rollout's paths from epoch to epoch, and drop each as it ends.

A driver knows nothing of what an epoch does. NumPy's driver compiles nothing, and serves small
problems. JAX's keeps a pool of paths on each device, and brings back only counts and sums.
"""

import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from sjde_jax._core.arrays import all_numpy, padded, rounded, stacked, take, to_host
from sjde_jax._core.compiling import compiled
from sjde_jax._core.devices import block_floats, budget_floats, count_within, is_on_cpu, on_own_arrays
from sjde_jax._core.linalg import computed_once, matmul
from sjde_jax._core.paths import for_each_path, take_paths
from sjde_jax._core.types import Array, PyTree
from sjde_jax.sequential.epochs import Epochs

# Paths in a pool, which takes a step before any path takes the next. A large one shares each epoch's fixed cost among
# the many paths that last that long. JAX works through a pool in blocks, which stay in a CPU's caches.
_NUMPY_POOL = 2**17
_CPU_BLOCK, _CPU_POOL, _CPU_POOL_FLOATS = 2**12, 2**18, 2**25
_ACCELERATOR_BLOCK, _ACCELERATOR_POOL = 2**18, 2**20
_POOL_SHARE = 1 / 8  # of the budget: there is a pool for each thread, and starting one takes a few copies
_LEAST_FILL = 0.75  # moving the paths costs about a third of a step
_LEAST_BLOCKS = 64  # in a pool, since its last few paths take a whole block for many epochs
_COUNTING_ROW = 32

_DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}

Kernel = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


class Advanced(NamedTuple):
    """Flags are [P], or [L, P] where a rule runs at several levels."""

    paths: PyTree
    going: Array
    reports: Array  # which paths have something to report now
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
        """The data from this epoch on, for the paths with these numbers. Negative ones stand for none."""


class Size(NamedTuple):
    """Floats for one path."""

    working: float  # during a step
    kept: float  # between steps


class Driver(Protocol):
    @property
    def mesh(self) -> Mesh | None: ...

    @property
    def is_on_host(self) -> bool:
        """Whether the paths are in the host's memory, and take their steps on its cores."""

    def place(self, shared: PyTree) -> PyTree:
        """Values that all paths share, where the paths are."""

    def pool_size(self, size: Size) -> int:
        """The most paths on each device."""

    def apply(self, kernel: Kernel, shared: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        """`kernel(shared, arrays) -> (arrays, sums)` on each device's arrays. The sums come back added up."""

    def roll_out(
        self, job: Job, givens: list[PyTree], size: Size, epochs: Epochs, count: int, observer: "Observer"
    ) -> PyTree:
        """The last report of each of `count` paths on each device, in the order in which they started."""


Observer = Callable[[int, PyTree], bool | None] | None  # sees the time and the reports after each epoch, and may end it


class NumpyDriver:
    mesh, is_on_host = None, True

    def __init__(self, is_double: bool = False) -> None:
        self._is_double = is_double

    def place(self, shared: PyTree) -> PyTree:
        return to_host(shared) if self._is_double else rounded(shared)

    def pool_size(self, size: Size) -> int:
        return count_within(_POOL_SHARE * budget_floats(), size.kept + size.working / 2, _NUMPY_POOL)

    @all_numpy()
    def apply(self, kernel: Kernel, shared: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        return kernel(shared, arrays)

    @all_numpy()
    def roll_out(
        self, job: Job, givens: list[PyTree], size: Size, epochs: Epochs, count: int, observer: Observer
    ) -> PyTree:
        job, reports = self.place(job), None
        paths, data, wanted = job.start(self.place(givens[0]), count)
        numbers = np.arange(wanted)
        paths = take_paths(paths, numbers)
        for epoch, times in epochs.one_by_one():
            paths, going, is_ready, report = job.advance(data, epoch, for_each_path(paths, len(numbers)))
            if len(some := np.flatnonzero(is_ready if is_ready.ndim == 1 else is_ready.any(0))):
                found, is_ready = report(some), is_ready[..., some]
                reports = reports or jax.tree.map(lambda x, is_ready=is_ready: _blank(x, is_ready, count, np), found)
                jax.tree.map(functools.partial(_write, numbers[some], is_ready), reports, found)
            if (observer and observer(int(times[0]), reports)) or not going.any():
                break
            if not going.all():
                paths, numbers = take_paths((paths, numbers), np.flatnonzero(going))
        return reports


def _blank(like: Array, is_ready: Array, count: int, xp: PyTree) -> Array:
    return xp.zeros((*np.broadcast_shapes(like.shape, is_ready.shape)[:-1], count), like.dtype)


def _write(numbers: np.ndarray, is_ready: np.ndarray, reports: np.ndarray, found: np.ndarray) -> None:
    reports[..., numbers] = found if is_ready.ndim == 1 else np.where(is_ready, found, reports[..., numbers])


class _Pool(NamedTuple):
    """The paths that have not ended lie among the first `used`."""

    paths: PyTree
    numbers: jax.Array  # -1 once a path has ended
    used: jax.Array
    reports: PyTree
    data: PyTree


class JaxDriver:
    def __init__(self, mesh: Mesh | None = None) -> None:
        self.mesh, self.is_on_host = mesh, is_on_cpu(mesh)
        self._has_run, self._first_call = set[object](), threading.Lock()

    def place(self, shared: PyTree) -> PyTree:
        return jax.device_put(rounded(shared)) if self.mesh is None else rounded(shared)

    def pool_size(self, size: Size) -> int:
        floats = min(_POOL_SHARE * budget_floats(), _CPU_POOL_FLOATS if is_on_cpu() else np.inf)
        return count_within(floats, size.kept, _CPU_POOL if is_on_cpu() else _ACCELERATOR_POOL)

    def _call(
        self, program: PyTree, kernel: Callable[..., PyTree], shared: PyTree, arrays: PyTree, **static: int
    ) -> PyTree:
        call = functools.partial(program, shared, arrays, kernel=kernel, mesh=self.mesh, static=tuple(static.items()))
        if kernel in self._has_run:
            return call()
        with self._first_call:  # or each thread would compile it
            result = call()
            self._has_run.add(kernel)
        return result

    def apply(self, kernel: Kernel, shared: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        arrays, sums = self._call(_program, kernel, shared, arrays)
        return arrays, to_host(jax.device_get(sums))

    def roll_out(
        self, job: Job, givens: list[PyTree], size: Size, epochs: Epochs, count: int, observer: Observer
    ) -> PyTree:
        pool: PyTree = None
        job = self.place(job)
        for stretch, times in epochs.in_stretches(job.window):
            if pool is None:
                width = _block_width(size, count, stretch)
                given = rounded(givens[0] if self.mesh is None else stacked(givens))
                pool = self._call(_program, _open, (job, stretch), given, count=count, width=width)[0]
            elif job.window:
                pool = self._call(_program_in_place, _next_window, (job, stretch), pool)[0]
            edges = np.arange(0, len(times) + 1, 1 if observer else len(times), dtype=np.int32)
            for span in itertools.pairwise(edges):
                pool, going = self._call(_program_in_place, _advance_through, (job, stretch, span), pool, width=width)
                if (observer and observer(int(times[span[0]]), pool.reports)) or not int(going):
                    return pool.reports
        return pool.reports


def _block_width(size: Size, count: int, stretch: PyTree) -> int:
    """The paths that take a step together, out of a pool of `count`."""
    most = _CPU_BLOCK if is_on_cpu() else _ACCELERATOR_BLOCK
    usual = count_within(block_floats() / 2, size.working, min(most, count / _LEAST_BLOCKS))
    # Every block reads all of the epoch's factors. If they outweighed its paths, that would take most of the time.
    factors = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(stretch))
    return max(usual, count_within(min(factors, _POOL_SHARE * budget_floats()), size.working, min(most, count)))


def _on_devices(shared: PyTree, arrays: PyTree, *, kernel: Kernel, mesh: Mesh | None, static: tuple) -> PyTree:
    return on_own_arrays(functools.partial(kernel, **dict(static)), shared, arrays, mesh)


_program, _program_in_place = compiled(_on_devices), compiled(_on_devices, donate_argnums=1)


@compiled
def _block(job: Job, data: PyTree, epoch: PyTree, paths: PyTree) -> tuple[PyTree, Array, Array, PyTree]:
    """Compiled by itself, so that asking for its shapes and using it trace it only once."""
    after, going, is_ready, report = job.advance(data, epoch, paths)
    after = jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape).astype(old.dtype), after, paths)
    return after, going, is_ready, jax.tree.map(computed_once, report(None))


def _open(shared: tuple[Job, PyTree], given: PyTree, count: int, width: int) -> tuple[_Pool, None]:
    job, epoch, room = shared[0], take(shared[1], 0), -(-count // width) * width
    paths, data, wanted = job.start(given, count)
    paths = jax.tree.map(lambda x: padded(jnp.asarray(x, x.dtype), room, axis=-1), for_each_path(paths, count))
    _, _, is_ready, found = jax.eval_shape(_block, job, data, epoch, jax.tree.map(lambda x: x[..., :width], paths))
    reports, numbers = jax.tree.map(lambda x: _blank(x, is_ready, count, jnp), found), jnp.arange(room, dtype=np.int32)
    return _Pool(paths, jnp.where(numbers < wanted, numbers, -1), jnp.int32(wanted), reports, data), None


def _next_window(shared: tuple[Job, PyTree], pool: _Pool) -> tuple[_Pool, None]:
    job, epoch, is_used = shared[0], take(shared[1], 0), jnp.arange(len(pool.numbers)) < pool.used
    return pool._replace(data=job.next_window(pool.data, epoch, jnp.where(is_used, pool.numbers, -1))), None


def _advance_through(shared: tuple[Job, PyTree, PyTree], pool: _Pool, width: int) -> tuple[_Pool, jax.Array]:
    """A span of a stretch's epochs, or as many of them as some path lasts. With the number of paths still going."""
    job, stretch, (first, end) = shared

    def advance(carried: tuple[jax.Array, _Pool, jax.Array]) -> tuple[jax.Array, _Pool, jax.Array]:
        k, moving, _ = carried
        epoch = jax.tree.map(computed_once, take(stretch, k))
        moving, going = _advance(job, epoch, moving._replace(data=pool.data), width)
        return k + 1, moving._replace(data=None), going

    start = first, pool._replace(data=None), jnp.int32(1)
    _, moving, going = lax.while_loop(lambda carried: (carried[0] < end) & (carried[2] > 0), advance, start)
    return moving._replace(data=pool.data), going


def _advance(job: Job, epoch: PyTree, pool: _Pool, width: int) -> tuple[_Pool, jax.Array]:
    """One epoch, a block at a time. Once enough paths have ended, the rest are moved to the front of the pool."""
    blocks, zero = -(-pool.used // width), jnp.int32(0)

    def step(
        k: jax.Array, block: PyTree, state: tuple[PyTree, jax.Array]
    ) -> tuple[PyTree, jax.Array, tuple[PyTree, jax.Array]]:
        (paths, numbers), (reports, count) = block, state
        paths, going, is_ready, found = _block(job, pool.data, epoch, paths)
        is_live = (numbers >= 0) & (k * width + np.arange(width, dtype=np.int32) < pool.used)
        reports = jax.tree.map(functools.partial(_scatter, numbers, is_ready & is_live), reports, found)
        return (
            (paths, jnp.where(going & is_live, numbers, -1)),
            k * width,
            (reports, count + (going & is_live).sum(dtype=np.int32)),
        )

    def compact(k: jax.Array, block: PyTree, kept: jax.Array) -> tuple[PyTree, jax.Array, jax.Array]:
        order, count = _front(block[1] >= 0)
        return take_paths(block, order), kept, kept + count

    everything, (reports, going) = _rewritten(step, blocks, (pool.paths, pool.numbers), (pool.reports, zero), width)
    is_sparse = (going <= _LEAST_FILL * pool.used) & (blocks > 1)
    everything = _rewritten(compact, jnp.where(is_sparse, blocks, 0), everything, zero, width)[0]
    return _Pool(everything[0], everything[1], jnp.where(is_sparse, going, pool.used), reports, pool.data), going


def _rewritten(function: Callable[..., PyTree], blocks: jax.Array, arrays: PyTree, state: PyTree, width: int) -> PyTree:
    """`function(k, block, state) -> (block, where to write it, state)` on the first blocks of the arrays, in place."""

    def block_at(k: jax.Array, arrays: PyTree) -> PyTree:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, k * width, width, -1), arrays)

    def rewrite(k: jax.Array, carried: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        # The block is carried, or XLA would fuse its slices into each kernel, and copy the arrays to keep them valid.
        arrays, block, state = carried
        block, place, state = function(k, block, state)
        arrays = jax.tree.map(lambda x, new: lax.dynamic_update_slice_in_dim(x, new, place, -1), arrays, block)
        return arrays, block_at(k + 1, arrays), state

    arrays, _, state = lax.fori_loop(jnp.int32(0), blocks, rewrite, (arrays, block_at(jnp.int32(0), arrays), state))
    return arrays, state


def _scatter(numbers: jax.Array, is_ready: jax.Array, reports: jax.Array, found: jax.Array) -> jax.Array:
    """One number at a time, which XLA does several times faster than columns."""
    rows = jnp.arange(0, reports.size, reports.shape[-1], np.int32).reshape(*reports.shape[:-1], 1)
    index = jnp.where(is_ready, rows + numbers, reports.size)
    return reports.ravel().at[index].set(jnp.broadcast_to(found, index.shape), **_DROP).reshape(reports.shape)


def _front(flags: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The places of the flags that are set, in order and then padded, and their number."""
    width = len(flags)
    rows = flags.reshape(-1, min(_COUNTING_ROW, width)).astype(np.float32)
    within = matmul(rows, np.triu(np.ones((rows.shape[1],) * 2, np.float32)))  # a CPU's `cumsum` is far slower
    counts = (within + (jnp.cumsum(within[:, -1]) - within[:, -1])[:, None]).ravel().astype(np.int32)
    places = jnp.arange(width, dtype=np.int32)
    return jnp.zeros_like(places).at[jnp.where(flags, counts - 1, width)].set(places, **_DROP), counts[-1]
