"""Training paths: the posteriors of one rollout, kept at each epoch so that many boundaries can be tried on them.

In NumPy an epoch holds only the paths that got that far. On a device it holds all, and masks stand in for that. A
*window* is as many epochs as fit the memory budget, which is usually all. One launch goes through a window.
"""

from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import lax

from sjde_jax._core.arrays import namespace, rounded, to_host, while_loop
from sjde_jax._core.devices import across_devices, bucket, budget_floats
from sjde_jax._core.paths import for_each_path, take_paths
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, PyTree, Seed
from sjde_jax.planning.boundaries.candidate import STOPS, Candidate, Ends, Stops, driver_beside, sums_at
from sjde_jax.sequential.drivers import Keeping, NumpyDriver, RolledOut, Snapshot, snapshot_at
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.tally import Labels, Tally
from sjde_jax.sequential.trials import Pool, Simulation

_BUDGET_SHARE = 1 / 3  # for a window; the others are simulated again when they are needed
_LEAST_WINDOW = 128  # epochs, which most horizons fit in, so that they share their programs


class Kept(NamedTuple):
    """One epoch's paths."""

    stops: Stops  # if they were to stop now
    numbers: Array | None  # of the paths that these are, unless they are all

    def of(self, values: Any) -> Array:
        """These paths' entries of values for all paths."""
        return values if self.numbers is None else values.take(self.numbers, -1, mode="clip")

    def narrowed(self, last_times: Array, time: Array) -> "Kept":
        """Only the paths that go on beyond this time, where shapes may change."""
        if self.numbers is None or len(some := np.flatnonzero(self.of(last_times) > time)) == len(self.numbers):
            return self
        return Kept(take_paths(self.stops, some), self.numbers[some])

    def put(self, old: PyTree, where: Array, new: PyTree) -> PyTree:
        """`old`, which is for all paths, with these paths' `new` entries in some places. NumPy changes it in place."""
        if self.numbers is None:
            return jax.tree.map(lambda x, y: namespace(x).where(where, y, x).astype(x.dtype), old, new)
        some = np.flatnonzero(where)
        for x, y in zip(jax.tree.leaves(old), jax.tree.leaves(take_paths(new, some)), strict=True):
            x[..., self.numbers[some]] = y
        return old


class Span(NamedTuple):
    """The epochs of a window that a launch is to take."""

    first: Any
    end: Any


def copied(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.copy(), arrays)


class Stopped(NamedTuple):
    """The training paths under some rule."""

    stops: Stops
    last_time: int


class Training:
    def __init__(
        self,
        simulation: Simulation,
        limit: Candidate,
        seed: Seed,
        count: int,
        room_for: int,
        floats: int,
        lifetime: float = np.inf,
    ) -> None:
        """Follows `count` trials until `limit` stops them. No boundary that is tried can go on for longer.

        Sets with the same `room_for` share their compiled programs. A path keeps so many `floats` at each epoch, and
        lasts for about `lifetime` epochs.
        """
        self._simulation, self._limit, self._seed, self._room_for = simulation, limit, seed, room_for
        self.count, self.times, self.schedule = count, limit.rule.times, to_host(limit.rule.schedule)
        self.driver, self._floats, pools = driver_beside(simulation), floats, self._pools(None)
        fitting = int(_BUDGET_SHARE * budget_floats() / floats / sum(pool.size for pool in pools))
        if isinstance(simulation.driver, NumpyDriver) and lifetime <= fitting:
            fitting = len(self.times)
        self.room = int(np.clip(fitting, 1, bucket(int(self.times.searchsorted(limit.horizon)), _LEAST_WINDOW, 2)))
        self.labels: Labels = self.driver.divide(_joined(None, [simulation.labels(pool) for pool in pools])[0])
        self.whole = self._record(0, pools)

    def _pools(self, until: int | None) -> list[Pool]:
        job = self._limit.job(self._simulation, self._seed, STOPS, until)
        return self._simulation.pools(job, self.count, room_for=self._room_for)

    def _record(self, first: int, pools: list[Pool]) -> Stopped:
        simulation, keeping = self._simulation, Keeping(self.times[first : first + self.room], self.room)
        self._first, self._window = first, None  # the last window makes way
        parts = list(simulation.for_each(lambda pool: simulation.roll_out(pool, keeping)[0], pools))
        if isinstance(self.driver, NumpyDriver):
            stops, self._window = _on_the_host(parts, keeping.times)
        else:
            arrays = [part[:2] for part in parts]
            stops, self._window = arrays[0] if len(parts) == 1 else self.driver.apply(_joined, None, arrays)[0]
        return Stopped(stops, max(part.last_time for part in parts))

    def spans(self, last_time: int) -> list[Span]:
        """Of the epochs before this time. There is always one, though it may be empty."""
        end = int(self.times.searchsorted(last_time))
        return [Span(np.int32(k), np.int32(min(k + self.room, end))) for k in range(0, max(end, 1), self.room)]

    def window(self, span: Span) -> Any:
        if span.first != self._first:
            last = min(span.first + self.room, self.times.searchsorted(self._limit.horizon)) - 1
            self._record(int(span.first), self._pools(until=int(self.times[last])))
        return self._window

    def under_rule(self, candidate: Candidate) -> tuple[Stopped, Tally]:
        candidate, stops = candidate.placed(self.driver), self.whole.stops
        for span in self.spans(self.whole.last_time):
            arrays = self.window(span), stops, self.labels
            (stops, decisions), (sums, (goes_on, last_time)) = self.driver.apply(_forwards, (candidate, span), arrays)
            if not goes_on:
                break
        return Stopped(stops, int(last_time)), Tally(sums, (decisions,))

    def tally(self, candidate: Candidate) -> Tally:
        return self.under_rule(candidate)[1]

    @property
    def ends(self) -> Ends:
        return Ends(self.driver, [(self.whole.stops, self.labels)], self.count)

    def under(self, schedule: Schedule) -> "Training":
        """From the same seed, with this schedule's policy."""
        limit = replace(self._limit, rule=replace(self._limit.rule, schedule=rounded(schedule)))
        return Training(self._simulation, limit, self._seed, self.count, self._room_for, self._floats)

    def rolled_out(self, candidate: Candidate) -> Tally:
        """For a candidate whose policy takes other paths than those kept. They are drawn from the same seed."""
        sums = candidate.rolled_out(self._simulation, self._seed, self.count).sums
        time = sums["spent"] / float(candidate.rule.schedule.policy.unit)
        return Tally(sums | {"time": time, "late_risk": np.nan * time})


def _joined(_: None, pools: list[PyTree]) -> tuple[PyTree, None]:
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts, -1), *pools), None


def _on_the_host(parts: list[RolledOut], times: np.ndarray) -> tuple[Stops, list[Snapshot]]:
    """The pools' paths side by side, and at each time only those that got that far."""
    parts, by_time = jax.device_get(parts), dict[int, list[Snapshot]]()
    offsets = np.cumsum([0] + [len(part.reports.time) for part in parts])
    for (_, snapshots, last_time), offset in zip(parts, offsets, strict=False):
        for place, time in enumerate(times[times <= last_time]):
            stops, numbers = snapshot_at(snapshots, place)
            if numbers is None:
                stops = take_paths(stops, numbers := np.flatnonzero(stops.time == time))
            by_time.setdefault(time, []).append(Snapshot(stops, numbers + offset))

    def joined(pools: list[Snapshot]) -> Snapshot:
        return (
            pools[0]
            if len(pools) == 1
            else _joined(None, [for_each_path(x, len(cast(Array, x.numbers))) for x in pools])[0]
        )

    return _joined(None, [part.reports for part in parts])[0], list(map(joined, by_time.values()))


def _forwards(shared: tuple[Candidate, Span], arrays: tuple[Any, Stops, Labels]) -> tuple[PyTree, PyTree]:
    """Stops the paths where the candidate would within the span, and tallies them."""
    (candidate, span), (window, stops, labels) = shared, arrays
    xp, rule = namespace(stops), candidate.rule

    def try_epoch(carried: tuple[Array, Stops, Array]) -> tuple[Array, Stops, Array]:
        epoch, stops, _ = carried
        kept = Kept(*snapshot_at(window, epoch - span.first)).narrowed(stops.time, rule.times[epoch])
        ends, last = rule.stops(epoch, candidate.features(kept.stops)), kept.of(stops.time)
        goes_on = (~ends & (last > rule.times[epoch + 1])).any()
        return epoch + 1, kept.put(stops, ends & (last > rule.times[epoch]), kept.stops), goes_on

    start = span.first, copied(stops), np.True_
    _, stops, goes_on = while_loop(lambda carried: (carried[0] < span.end) & carried[2], try_epoch, start, xp)
    decisions, sums = sums_at(candidate, (stops, labels, None))
    return (stops, decisions), (sums, across_devices(xp.stack([goes_on, stops.time.max()]), lax.pmax))
