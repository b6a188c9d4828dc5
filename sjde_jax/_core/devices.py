"""How much work is done at once, and how it is spread over devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from sjde_jax._core.checks import as_instance, real_dtype

_AXIS = "work"
# A CPU is fastest while a block stays in its caches. An accelerator needs enough lanes to fill it.
_BLOCK_BYTES = {"cpu": 2**23}
_ACCELERATOR_BLOCK_BYTES = 2**29


def device_mesh(devices: Any = None) -> Mesh:
    """A mesh to pass as `mesh=`: of the given devices, or of every device of every process."""
    return Mesh(np.ravel(np.array(jax.devices() if devices is None else devices)), (_AXIS,))


def as_mesh(mesh: Mesh | None) -> Mesh | None:
    if mesh is None:
        return None
    as_instance("mesh", mesh, Mesh, "sj.device_mesh() or another jax.sharding.Mesh")
    return device_mesh(mesh.devices)


def floor_power_of_two(number: float) -> int:
    return 1 << (max(int(number), 1).bit_length() - 1)


def ceil_power_of_two(number: float) -> int:
    return 1 << (max(int(np.ceil(number)), 1) - 1).bit_length()


def lanes_in_budget(floats_per_lane: float) -> int:
    """How many lanes fit the back end's block budget: a power of two, at least 1."""
    budget = _BLOCK_BYTES.get(jax.default_backend(), _ACCELERATOR_BLOCK_BYTES)
    return floor_power_of_two(budget / (real_dtype().itemsize * floats_per_lane))


def spread(function: Callable[[Any, Array], Any], shared: Any, count: int, batch: int, mesh: Mesh | None) -> Any:
    """The results for items 0 to count - 1, stacked. `function(shared, indices)` does at most `batch` of them.

    An item's result depends on its index alone, so the number of devices does not change it. Spare lanes repeat
    the last item.
    """
    devices = 1 if mesh is None else mesh.size
    per_device = -(-count // devices)
    rounds = -(-per_device // batch)
    batch = -(-per_device // rounds)
    indices = jnp.minimum(jnp.arange(devices * rounds * batch, dtype=jnp.int32), count - 1).reshape(-1, batch)

    def local(shared: Any, indices: Array) -> Any:
        results = lax.map(lambda row: function(shared, row), indices)
        return results if mesh is None else lax.all_gather(results, _AXIS, tiled=True)

    if mesh is not None:
        specs = (PartitionSpec(), PartitionSpec(_AXIS))
        local = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)
    return jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:])[:count], local(shared, indices))


def map_in_batches(function: Callable[[Any], Any], items: Any, batch: int) -> Any:
    """`vmap` over the first axis of `items`, at most `batch` at a time and compiled once."""
    count = len(jax.tree.leaves(items)[0])
    if batch == 1:
        return lax.map(function, items)
    return spread(lambda items, at: jax.vmap(function)(jax.tree.map(lambda x: x[at], items)), items, count, batch, None)
