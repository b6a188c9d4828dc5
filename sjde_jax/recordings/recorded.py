"""The scenario of recorded trials."""

from typing import NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, padded, take
from sjde_jax._core.devices import may_stay_on_host
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.models.steps import capacity_for
from sjde_jax.recordings.labelled import Labelled
from sjde_jax.sequential.designs import Design, FixedDesign, StackedDesign
from sjde_jax.sequential.drivers import NumpyDriver
from sjde_jax.sequential.epochs import Epoch, Epochs
from sjde_jax.sequential.jax_driver import JaxDriver
from sjde_jax.sequential.rollout import Opening, Paths, Probe, Rollout
from sjde_jax.sequential.step import Prepared, Procedure
from sjde_jax.sequential.trials import size_of

_NUMPY_WORK = 2**32  # floats over all steps; more would take NumPy longer than the compiling
_MOST_COMPILED_TRIALS = 2**10  # in a pool; recordings are few, and each spare place holds a whole record


class _Records(NamedTuple):
    """The trials are on the last axis."""

    ys: Array
    Hs: Gains  # unless all share them
    lengths: Array
    stop_time: Array | None
    trials: Array


@pytree
class Recorded:
    """A path's own part is its trial's number and length."""

    example: Gains
    shares_design: bool = static()
    window = 0

    def open(self, batch: _Records, size: int) -> Opening:
        return Opening((namespace(batch).arange(size), batch.lengths), batch, batch.trials, batch.stop_time)

    def last_time(self, own: tuple[Array, Array]) -> Array:
        return own[1]

    def next_window(self, data: _Records, epoch: Epoch, going: Array) -> _Records:
        return data

    def read(self, procedure: Procedure, data: _Records, epoch: Epoch, paths: Paths) -> tuple[PyTree, Prepared, Array]:
        xp = namespace(data)
        ys, Hs = jax.tree.map(lambda x: xp.take(x[epoch.start][None], paths.own[0], -1, mode="clip"), data[:2])
        if epoch.prepared is None:
            return paths.own, *procedure.take_in(paths.state, ys, Hs, ~xp.isnan(ys))
        return paths.own, epoch.prepared, procedure.filter.reading(ys, epoch.Hs[0], None)


def roll_out(
    procedure: Procedure, trials: Labelled, probe: Probe, stop_times: np.ndarray | None = None, in_numpy: bool = False
) -> PyTree:
    """Each trial's last report. `stop_times` are [levels, trials]."""
    count, steps = trials.ys.shape[:2]
    example, is_shared = take(trials.Hs, (0, 0)), trials.is_complete and (trials.Hs is None or len(trials.Hs) == 1)
    design = Design(example, steps)
    if is_shared:
        design = FixedDesign(None, steps) if example is None else StackedDesign(example, steps, trials.Hs[0])
    size = size_of(procedure, design, floats_per_record=2 * trials.ys[0].size + steps * np.size(example))
    is_small = may_stay_on_host() and count * steps * size.working < _NUMPY_WORK
    is_numpy = in_numpy or (is_small and not procedure.__needs_jax__)
    driver, filter = NumpyDriver(is_double=True) if is_numpy else JaxDriver(), procedure.filter
    epochs = Epochs(
        procedure, (design, design), np.arange(1, steps + 1), lambda Hs, n: filter.gains(Hs, None, n), 1, driver.place
    )
    job = driver.place(Rollout(procedure, Recorded(example, is_shared), probe))
    room, parts = min(driver.pool_size(size, count), count if is_numpy else _MOST_COMPILED_TRIALS), []
    for first in range(0, count, room):
        at = np.minimum(first + np.arange(room), count - 1)
        some, wanted = trials.some(at), min(room, count - first)
        Hs = None if is_shared or some.Hs is None else np.broadcast_to(some.Hs, (room, *some.Hs.shape[1:]))
        ys, Hs = jax.tree.map(lambda x: np.moveaxis(x, 0, -1), (some.ys, Hs))
        ys, Hs = (x if is_numpy else padded(x, capacity_for(steps)) for x in (ys, Hs))
        own_times = None if stop_times is None else stop_times[:, at]
        batch = _Records(ys, Hs, some.lengths.astype(np.int32), own_times, np.array(wanted, np.int32))
        reports = driver.roll_out(job, [batch], size, epochs, room).reports
        parts.append(jax.tree.map(lambda x, wanted=wanted: np.asarray(x)[..., :wanted], reports))
    return jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)
