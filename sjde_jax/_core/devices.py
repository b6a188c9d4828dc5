"""The memory budget, and how work is spread over devices."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, real_dtype, take
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, PyTree

_AXIS = "work"
_DEFAULT_BYTES = 2**30
_DEVICE_SHARE = 1 / 8  # leaves room for the user's own arrays
_CPU_CACHE_BYTES = 2**23  # a CPU is fastest while a block stays in its caches
_THREADS_PER_CORE = 2**11  # that each multiprocessor of an NVIDIA GPU holds, at most
_settings: dict[str, float | None] = {"budget": None, "is_forced": False}


def set_memory_budget(gib: float | None) -> None:
    """Limits the working memory of each call on each device, in GiB. Results and inputs are not counted.

    None restores the default: an eighth of the device's memory where JAX reports it, and else 1 GiB. A smaller budget
    changes answers by rounding only. A function that you have already compiled keeps the budget that it had.

    Raises:
        InputError: if `gib` is not a positive number or None.

    Examples:
        >>> import sjde_jax as sj
        >>> sj.set_memory_budget(0.5)
        >>> print(sj.memory_budget())
        0.5
        >>> sj.set_memory_budget(None)
    """
    _settings["budget"] = gib if gib is None else 2**30 * float(checks.positive("gib", checks.as_scalar("gib", gib)))


def memory_budget() -> float:
    """The budget in force, in GiB; see `set_memory_budget`.

    Examples:
        >>> import sjde_jax as sj
        >>> print(sj.memory_budget() > 0)
        True
    """
    reported = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return (_settings["budget"] or (reported * _DEVICE_SHARE if reported else _DEFAULT_BYTES)) / 2**30


def budget_floats() -> int:
    return int(memory_budget() * 2**30) // real_dtype().itemsize


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """Every problem takes the path of a large one on an accelerator, whatever the device, so that it can be checked."""
    before, _settings["is_forced"] = _settings["is_forced"], True
    try:
        yield
    finally:
        _settings["is_forced"] = before


def may_stay_on_host(mesh: Mesh | None = None) -> bool:
    """Whether NumPy may spare a small problem the compiling. It may beside a GPU too, unless a mesh was asked for."""
    return mesh is None and not _settings["is_forced"]


def is_on_cpu(mesh: Mesh | None = None) -> bool:
    """Whether compiled programs run on the host's own cores, and so share its caches and its memory."""
    return may_stay_on_host(mesh) and jax.default_backend() == "cpu"


def block_floats() -> int:
    """The floats that one compiled program may work on. Nested batches divide them up with `count_within`."""
    return min(budget_floats(), _CPU_CACHE_BYTES // real_dtype().itemsize) if is_on_cpu() else budget_floats()


def threads_at_once() -> int:
    """About how many an accelerator runs, so that a smaller block would be no faster. A GPU reports its cores."""
    return _THREADS_PER_CORE * getattr(jax.local_devices()[0], "core_count", 1)


def count_within(floats: float, each: float, most: float = np.inf) -> int:
    """How many items of `each` floats fit: a power of two, at least 1."""
    return floor_power_of_two(min(floats / each, most))


def floor_power_of_two(number: float) -> int:
    return 1 << (max(int(number), 1).bit_length() - 1)


def ceil_power_of_two(number: float) -> int:
    return 1 << (max(int(np.ceil(number)), 1) - 1).bit_length()


def bucket(size: float, least: int, factor: int) -> int:
    """The first of least, least * factor, ... that holds `size`. Each size that picks a program is rounded up so."""
    while least < size:
        least *= factor
    return least


def in_blocks(count: int, size: int) -> np.ndarray:
    """The numbers below `count` in rows of one size, so that one program serves all. Spare places repeat the last."""
    return np.minimum(np.arange(-(-count // size) * size, dtype=np.int32), count - 1).reshape(-1, size)


def device_mesh(devices: Sequence[jax.Device] | np.ndarray | None = None) -> Mesh:
    """A mesh to pass as `mesh=`: of the given devices, or of every device of every process.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> print(sj.device_mesh(jax.devices()[:1]).size)
        1
    """
    return Mesh(np.ravel(np.array(jax.devices() if devices is None else devices)), (_AXIS,))


def as_mesh(mesh: Mesh | None) -> Mesh | None:
    if mesh is None:
        return None
    checks.as_instance("mesh", mesh, Mesh, "sj.device_mesh() or another jax.sharding.Mesh")
    context = jax.sharding.get_abstract_mesh()
    if context.empty:
        return device_mesh(mesh.devices)
    if context.manual_axes or context.size != mesh.size:
        raise InputError(
            "mesh differs from the one that jax.set_mesh or shard_map has put in force, and JAX allows no second one. "
            "Leave mesh out, or make this call outside."
        )
    return Mesh(mesh.devices.reshape(context.axis_sizes), context.axis_names, context.axis_types)


def on_each_device(function: Callable[[Any, Any], Any], shared: PyTree, items: PyTree, mesh: Mesh | None) -> Any:
    """`function(shared, items)`, with the first axis of the items and of the results divided among the devices."""
    if mesh is None:
        return function(shared, items)

    def local(shared: PyTree, items: PyTree, axes: tuple[str, ...]) -> tuple[None, PyTree]:
        return None, lax.all_gather(function(shared, items), axes, tiled=True)

    return _on_mesh(local, shared, items, mesh)[1]


def on_own_arrays(
    function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], shared: PyTree, arrays: PyTree, mesh: Mesh | None
) -> tuple[PyTree, PyTree]:
    """`function(shared, arrays) -> (arrays, result)`, where each device keeps arrays of its own.

    With a mesh, the arrays have a first axis with one entry for each device. The function must make its result the same
    on all of them, with `across_devices`.
    """
    if mesh is None:
        return function(shared, arrays)

    def local(shared: PyTree, arrays: PyTree, axes: tuple[str, ...]) -> tuple[PyTree, PyTree]:
        arrays, result = function(shared, take(arrays, 0))
        return jax.tree.map(lambda leaf: leaf[None], arrays), result

    return _on_mesh(local, shared, arrays, mesh)


def across_devices(values: PyTree, combine: Callable[..., PyTree] = lax.psum) -> PyTree:
    """Inside `on_own_arrays`, the sum of all the devices' values, or what another collective makes of them."""
    axes = () if namespace(values) is np else jax.sharding.get_abstract_mesh().manual_axes
    return combine(values, axes) if axes else values


def uploaded(tree: PyTree, mesh: Mesh | None, is_divided: bool = False) -> PyTree:
    """Host values on the device, or on all of a mesh's: whole, or divided along their first axis."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if is_divided else PartitionSpec())

    def upload(leaf: Any) -> Any:
        # `device_put` would make all the processes compare their values first.
        is_array = isinstance(leaf, np.ndarray)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda part: leaf[part]) if is_array else leaf

    return jax.tree.map(upload, tree)


def _on_mesh(local: Callable[..., Any], shared: PyTree, items: PyTree, mesh: Mesh) -> tuple[PyTree, PyTree]:
    """`local` gives results that are divided as the items are, and results that all the devices share."""
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    if mesh.explicit_axes:
        along = PartitionSpec(mesh.explicit_axes)
        items = jax.sharding.reshard(items, NamedSharding(mesh, along))
    mapped = jax.shard_map(
        functools.partial(local, axes=mesh.axis_names),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=(split, whole),
        check_vma=False,
    )
    return mapped(shared, items)


def map_in_batches(function: Callable[[Any], Any], items: PyTree, batch: int) -> Any:
    """`vmap` over the first axis of `items`, at most `batch` at a time and compiled once."""
    count = len(jax.tree.leaves(items)[0])
    if batch == 1:
        return lax.map(function, items)
    if batch >= count:
        return jax.vmap(function)(items)
    rounds = -(-count // batch)
    indices = jnp.minimum(jnp.arange(rounds * -(-count // rounds)), count - 1).reshape(rounds, -1)

    def some(at: Array) -> Any:
        return jax.vmap(function)(take(items, at))

    return jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:])[:count], lax.map(some, indices))
