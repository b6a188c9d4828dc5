"""The compiled driver. It keeps a pool of paths on each device, and one launch takes them through many epochs."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from sjde_jax._core.arrays import padded, rounded, stacked, take, to_host, with_row
from sjde_jax._core.compiling import compiled
from sjde_jax._core.cores import with_wide_vectors
from sjde_jax._core.devices import (
    across_devices,
    block_floats,
    bucket,
    budget_floats,
    count_within,
    is_on_cpu,
    on_own_arrays,
    threads_at_once,
    uploaded,
)
from sjde_jax._core.linalg import computed_once, matmul
from sjde_jax._core.paths import for_each_path, take_paths
from sjde_jax._core.types import Array, PyTree
from sjde_jax.sequential.drivers import POOL_SHARE, Job, Keeping, Kernel, RolledOut, Size, Snapshot, blank_reports
from sjde_jax.sequential.epochs import Epochs

# JAX works through a pool in blocks, which stay in a CPU's caches.
_CPU_BLOCK, _CPU_POOL, _CPU_POOL_FLOATS = 2**12, 2**18, 2**25
_SMALLEST_POOL, _POOL_GROWTH, _ACCELERATOR_POOL = 2**13, 8, 2**22  # so an accelerator has four sizes to compile for
_LEAST_FILL = 0.75  # moving the paths costs about a third of a step
_CPU_BLOCKS, _ACCELERATOR_BLOCKS = 64, 16  # in a pool, since its last few paths take a whole block for many epochs
_COUNTING_ROW = 32

_DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


class _Pool(NamedTuple):
    """The paths that have not ended lie among the first `used`."""

    paths: PyTree
    numbers: jax.Array  # -1 once a path has ended
    used: jax.Array
    reports: PyTree  # with a spare place for the paths that have nothing to report
    snapshots: PyTree  # with a spare place for the epochs after those that are kept
    data: PyTree


class JaxDriver:
    def __init__(self, mesh: Mesh | None = None) -> None:
        self.mesh, self.is_on_host = mesh, is_on_cpu(mesh)
        self._has_run, self._first_call = set[object](), threading.Lock()

    def place(self, shared: PyTree) -> PyTree:
        return uploaded(rounded(shared), self.mesh)

    def divide(self, arrays: PyTree) -> PyTree:
        return uploaded(arrays, self.mesh, is_divided=True)

    def pool_size(self, size: Size, paths: float) -> int:
        """A CPU has one size, since it opens a pool far sooner than it compiles for another."""
        floats = POOL_SHARE * budget_floats()
        if is_on_cpu():
            return count_within(min(floats, _CPU_POOL_FLOATS), size.kept, _CPU_POOL)
        return count_within(floats, size.kept, bucket(min(paths, _ACCELERATOR_POOL), _SMALLEST_POOL, _POOL_GROWTH))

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
        arrays, result = self._call(_program, kernel, shared, arrays)
        return arrays, to_host(jax.device_get(result))

    def roll_out(
        self, job: Job, givens: list[PyTree], size: Size, epochs: Epochs, count: int, keeping: Keeping | None = None
    ) -> RolledOut:
        pool: PyTree = None
        for stretch, times in epochs.in_stretches(job.window):
            if pool is None:
                width, kept = _block_width(size, count, stretch), keeping.room if keeping else 0
                given = rounded(givens[0] if self.mesh is None else stacked(givens))
                pool = self._call(_program, _open, (job, stretch), given, count=count, width=width, kept=kept)[0]
            # An epoch that is not kept writes to the place of the next one that is.
            places = keeping and padded(keeping.times.searchsorted(times).astype(np.int32), len(stretch.start))
            shared = job, stretch, np.int32(len(times)), places
            (pool, reports), counts = self._call(_program_in_place, _advance_through, shared, pool, width=width)
            taken, going = jax.device_get(counts)
            if not going:
                break
        return RolledOut(reports, Snapshot(pool.snapshots, None), int(times[taken - 1]))


def _block_width(size: Size, count: int, stretch: PyTree) -> int:
    """The paths that take a step together, out of a pool of `count`."""
    if is_on_cpu():
        most, wanted = min(_CPU_BLOCK, count), count / _CPU_BLOCKS
    else:
        most, wanted = count, max(count / _ACCELERATOR_BLOCKS, threads_at_once())
    usual = count_within(block_floats() / 2, size.working, min(most, wanted))
    # Every block reads all of the epoch's factors. If they outweighed its paths, that would take most of the time.
    factors = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(stretch))
    return max(usual, count_within(min(factors, POOL_SHARE * budget_floats()), size.working, most))


def _on_devices(shared: PyTree, arrays: PyTree, *, kernel: Kernel, mesh: Mesh | None, static: tuple) -> PyTree:
    return on_own_arrays(functools.partial(kernel, **dict(static)), shared, arrays, mesh)


_program, _program_in_place = with_wide_vectors(_on_devices), with_wide_vectors(_on_devices, donate_argnums=1)


@compiled
def _block(job: Job, data: PyTree, epoch: PyTree, paths: PyTree) -> tuple[PyTree, Array, Array, PyTree]:
    """Compiled by itself, so that asking for its shapes and using it trace it only once."""
    after, going, is_ready, report = job.advance(data, epoch, paths)
    after = jax.tree.map(lambda new, old: jnp.broadcast_to(new, old.shape).astype(old.dtype), after, paths)
    return after, going, is_ready, jax.tree.map(computed_once, report(None))


def _open(shared: tuple[Job, PyTree], given: PyTree, count: int, width: int, kept: int) -> tuple[_Pool, None]:
    job, epoch, room = shared[0], take(shared[1], 0), -(-count // width) * width
    paths, data, wanted = job.start(given, count)
    paths = jax.tree.map(lambda x: padded(jnp.asarray(x, x.dtype), room, axis=-1), for_each_path(paths, count))
    _, _, is_ready, found = jax.eval_shape(_block, job, data, epoch, jax.tree.map(lambda x: x[..., :width], paths))
    reports, numbers = (
        jax.tree.map(lambda x: blank_reports(x, is_ready, count + 1, jnp), found),
        jnp.arange(room, dtype=np.int32),
    )
    snapshots = jax.tree.map(lambda x: jnp.zeros((kept + 1, *x.shape), x.dtype), _real(reports)) if kept else None
    return _Pool(paths, jnp.where(numbers < wanted, numbers, -1), jnp.int32(wanted), reports, snapshots, data), None


_Carried = tuple[jax.Array, _Pool, jax.Array]  # the epochs taken, the pool, and the number of paths still going


def _advance_through(
    shared: tuple[Job, PyTree, jax.Array, PyTree], pool: _Pool, width: int
) -> tuple[PyTree, jax.Array]:
    """A stretch's real epochs, or as many as some path lasts. With their number, and whether any path goes on."""
    job, stretch, length, places = shared

    def until(end: Array, body: Callable[[_Carried], _Carried], carried: _Carried) -> _Carried:
        return lax.while_loop(lambda carried: (carried[0] < end) & (carried[2] > 0), body, carried)

    def one_epoch(data: PyTree, carried: _Carried) -> _Carried:
        k, pool, _ = carried
        pool, going = _advance(job, data, jax.tree.map(computed_once, take(stretch, k)), pool, width)
        snapshots = None if places is None else with_row(pool.snapshots, places[k], _real(pool.reports))
        return k + 1, pool._replace(snapshots=snapshots), going

    def on_its_data(end: Array, carried: _Carried) -> _Carried:
        k, pool, going = carried  # the data stay outside the loop, or XLA might copy them at each turn
        k, moved, going = until(end, functools.partial(one_epoch, pool.data), (k, pool._replace(data=None), going))
        return k, moved._replace(data=pool.data), going

    def one_window(carried: _Carried) -> _Carried:
        k, pool, going = on_its_data(jnp.minimum(carried[0] + job.window, length), carried)
        numbers = jnp.where(jnp.arange(len(pool.numbers)) < pool.used, pool.numbers, -1)
        return k, pool._replace(data=job.next_window(pool.data, take(stretch, k - 1), numbers)), going

    start = jnp.int32(0), pool, jnp.int32(1)
    taken, pool, going = until(length, one_window, start) if job.window else on_its_data(length, start)
    return (pool, _real(pool.reports)), across_devices(jnp.stack([taken, going]), lax.pmax)


def _advance(job: Job, data: PyTree, epoch: PyTree, pool: _Pool, width: int) -> tuple[_Pool, jax.Array]:
    """One epoch, a block at a time. Once enough paths have ended, the rest are moved to the front of the pool."""
    blocks, zero = -(-pool.used // width), jnp.int32(0)

    def step(
        k: jax.Array, block: PyTree, state: tuple[PyTree, jax.Array]
    ) -> tuple[PyTree, jax.Array, tuple[PyTree, jax.Array]]:
        (paths, numbers), (reports, count) = block, state
        paths, going, is_ready, found = _block(job, data, epoch, paths)
        is_live = (numbers >= 0) & (k * width + np.arange(width, dtype=np.int32) < pool.used)
        is_wanted = is_live & (is_ready | (pool.snapshots is not None))
        reports = jax.tree.map(functools.partial(_scatter, numbers, is_wanted), reports, found)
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
    paths, numbers = _rewritten(compact, jnp.where(is_sparse, blocks, 0), everything, zero, width)[0]
    return pool._replace(
        paths=paths, numbers=numbers, used=jnp.where(is_sparse, going, pool.used), reports=reports
    ), going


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


def _real(reports: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[..., :-1], reports)


def _scatter(numbers: jax.Array, is_ready: jax.Array, reports: jax.Array, found: jax.Array) -> jax.Array:
    """One number at a time, which XLA does several times faster than columns.

    What is not ready goes to the spare place, which saves a CPU a branch. A GPU's threads would queue there.
    """
    rows = jnp.arange(0, reports.size, reports.shape[-1], np.int32).reshape(*reports.shape[:-1], 1)
    index = jnp.where(is_ready, rows + numbers, reports.size - (jax.default_backend() == "cpu"))
    return reports.ravel().at[index].set(jnp.broadcast_to(found, index.shape), **_DROP).reshape(reports.shape)


def _front(flags: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The places of the flags that are set, in order and then padded, and their number."""
    width = len(flags)
    rows = flags.reshape(-1, min(_COUNTING_ROW, width)).astype(np.float32)
    within = matmul(rows, np.triu(np.ones((rows.shape[1],) * 2, np.float32)))  # a CPU's `cumsum` is far slower
    counts = (within + (jnp.cumsum(within[:, -1]) - within[:, -1])[:, None]).ravel().astype(np.int32)
    places = jnp.arange(width, dtype=np.int32)
    return jnp.zeros_like(places).at[jnp.where(flags, counts - 1, width)].set(places, **_DROP), counts[-1]
