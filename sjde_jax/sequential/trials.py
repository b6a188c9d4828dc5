"""Rollouts of simulated trials: the choice of a driver, the pools that the trials are shared among, and their tally."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from sjde_jax._core.arrays import padded, stacked, to_host
from sjde_jax._core.cores import one_blas_thread, side_by_side, usable_cores
from sjde_jax._core.devices import across_devices, bucket, ceil_power_of_two, may_stay_on_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, PyTree, Seed
from sjde_jax.decision.stated import stated_in
from sjde_jax.decision.weights import GENERAL
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Simulator, simulator_of
from sjde_jax.models.likelihood import fixed_values_of
from sjde_jax.models.stepwise import StepwiseSimulator, Truths
from sjde_jax.models.traits import traits_of
from sjde_jax.sequential.designs import Design, KnownDesign, MenuDesign, RandomDesign, with_standard_horizon
from sjde_jax.sequential.drivers import Driver, Keeping, NumpyDriver, RolledOut, Size
from sjde_jax.sequential.epochs import Epochs
from sjde_jax.sequential.jax_driver import JaxDriver
from sjde_jax.sequential.mixed import MixedSimulator
from sjde_jax.sequential.reports import count_by_posterior
from sjde_jax.sequential.rollout import Probe, Rollout
from sjde_jax.sequential.rules.padding import for_compiling, padded_gains
from sjde_jax.sequential.simulated import Batch, Simulated
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Labels, Tally, num_groups, sums_of
from sjde_jax.sequential.windows import window_for

_LEAST_SHARED_POOL = 2**15  # paths; with fewer, threads only fight over Python's lock
_LEAST_TIMES, _TIMES_GROWTH = 2**10, 4  # the room in a tally of stopping times
_FLOATS_PER_TRUTH = 24  # at a stated value, with its share of the checks beside it

Result = TypeVar("Result")


class DataMaker(NamedTuple):
    """What makes the data, where that is not the procedure's own model with its priors."""

    model: Model
    design: Design  # as that model takes it
    truths: Truths | None = None


class Simulation:
    """Rollouts of one model on one design and grid of times. The rule and the weights may differ between them."""

    def __init__(
        self,
        procedure: Procedure,
        design: Design,
        times: np.ndarray,
        *,
        truth: DataMaker | None = None,
        mesh: Mesh | None = None,
        is_small: bool = False,
        repeats: int = 1,
        always_pools: bool = False,
        most_trials: int | None = None,
        data: tuple[Simulator, int] | None = None,
    ) -> None:
        """`times` are those at which the rule must be asked, up to max_time. A small job may run in NumPy.

        Rollouts of up to `most_trials` share one size of pool. By default each gets the size that suits it. `data` is
        a simulator of the caller's own, with its number of truths.
        """
        model, is_random = procedure.model, isinstance(design, RandomDesign)
        traits, true_design = traits_of(model), truth.design if truth else design
        # Paths with H of their own would each need a factoring to pool their steps, which costs more than it saves.
        gap = int(np.diff(times, prepend=0).max()) if traits.keeps_steps or not is_random or always_pools else 1
        examples, room = (design.example, true_design.example), ceil_power_of_two(max(gap, 2 - is_random))
        room = 1 if is_menu(design, procedure) else room
        count = len(truth.truths.hypotheses) if truth and truth.truths else model.num_hypotheses
        simulator, count = data or (_simulator(procedure, design, truth, room), count)
        if mixture := procedure.mixture:
            simulator, count = MixedSimulator(simulator, fixed_values_of(model), mixture), mixture.num_paths
        if not simulator.pools_steps:
            times, room = np.arange(1, times[-1] + 1), 1
        self.times = times  # at which the rule is asked
        self._is_portable = truth is None and not model.__needs_jax__ and procedure.takes_many_paths
        is_numpy = self._is_portable and is_small and may_stay_on_host(mesh)
        self.driver: Driver = NumpyDriver() if is_numpy else JaxDriver(mesh)
        needs_steps = not isinstance(design, KnownDesign) or traits.keeps_steps or truth is not None
        designs, room = (design, true_design), room if needs_steps else 0
        self._epochs = Epochs(procedure, designs, times, simulator.gains, room, self.driver.place)
        own_designs = tuple(
            one if is_numpy else with_standard_horizon(one) for one in designs if not isinstance(one, KnownDesign)
        )
        horizon = own_designs[0].max_time if is_random else 0
        is_windowed = room == 1 and not is_numpy and window_for(horizon) < horizon
        scenario = Simulated(
            simulator=simulator,
            designs=own_designs,
            models=((model, truth.model) if truth else (model,)) * is_random,
            examples=examples,
            seed=np.zeros(2, np.uint32),
            max_time=np.array(times[-1], np.int32),
            stop_time=None,
            num_truths=count,
            num_groups=num_groups(model.num_hypotheses),
            repeats=repeats if is_random else 1,
            room=room,
            window=window_for(horizon) if is_windowed else 0,
        )
        self.procedure, self._scenario = self.driver.place((self._standard(procedure), scenario))
        self.model, self.needs_means, self._most_trials = model, procedure.needs_means, most_trials
        Hs = sum((scenario.window or one.max_time) * np.size(one.example) for one in scenario.designs * is_random)
        self.size = size_of(procedure, design, Hs / count / repeats)

    def _standard(self, procedure: Procedure) -> Procedure:
        """In the shape that nearby problems' procedures have too, if it is to be compiled."""
        if isinstance(self.driver, NumpyDriver):
            return procedure
        return replace(
            procedure, rule=for_compiling(procedure.rule), planned_gains=padded_gains(procedure.planned_gains)
        )

    def pools(
        self, job: Rollout, count: int, search: Callable[[Seed], Array] | None = None, room_for: int | None = None
    ) -> list["Pool"]:
        """`count` trials, shared evenly among pools. `search` gives the stopping times on paths of H.

        With `room_for`, the pools are no larger than so many trials need.
        """
        scenario, devices = job.scenario, self.driver.mesh.size if self.driver.mesh else 1
        truths, repeats = scenario.num_truths, scenario.repeats
        paths = -(-(room_for or self._most_trials or count) // (devices * repeats)) * repeats * truths
        most = min(self.driver.pool_size(self.size, paths), ceil_power_of_two(paths) if room_for else np.inf)
        room = max(int(most) // truths // repeats, 1) * repeats
        pools = -(-count // (room * devices))
        if self._has_threads and count * truths >= usable_cores() * _LEAST_SHARED_POOL:
            pools = -(-pools // usable_cores()) * usable_cores()
        each = -(-count // (pools * devices * repeats)) * repeats
        room = each if isinstance(self.driver, NumpyDriver) else room

        def batch(first: int) -> Batch:
            wanted = int(np.clip(count - first, 0, each))
            times = search and padded(search(scenario.design_seeds_from(first, max(wanted, 1))), room)
            return Batch(np.array(first, np.int32), np.array(wanted, np.int32), times)

        firsts = range(0, count, each * devices)
        return [
            Pool(job, [functools.partial(batch, first + k * each) for k in range(devices)], room * truths)
            for first in firsts
        ]

    @property
    def _has_threads(self) -> bool:
        """Users' code may call LAPACK, which can deadlock side by side."""
        return self._is_portable and self.driver.is_on_host

    def roll_out(self, pool: "Pool", keeping: Keeping | None = None) -> tuple[RolledOut, PyTree]:
        """With each device's batch."""
        batches = [batch() for batch in pool.batches]
        found = self.driver.roll_out(pool.job, batches, self.size, self._epochs, pool.size, keeping)
        return found, batches[0] if self.driver.mesh is None else stacked(batches)

    def labels(self, pool: "Pool") -> Labels:
        """Of its paths, on the host."""
        labels = [pool.job.scenario.labels(batch(), pool.size) for batch in pool.batches]
        return labels[0] if self.driver.mesh is None else stacked(labels)

    def tally(
        self,
        job: Rollout,
        count: int,
        tick: Callable[[int], object],
        search: Callable[[Seed], Array] | None = None,
        keeps_decisions: bool = False,
    ) -> Tally:
        def one(pool: Pool) -> Tally:
            (reports, *_), batches = self.roll_out(pool)
            tick(count // len(pools))
            sums = self.driver.apply(kernel, pool.job, (reports, batches))[1]
            return Tally(sums, (reports.decision,) if keeps_decisions else ())

        pools, kernel = self.pools(job, count, search), _tallied(job)
        tallies = self.for_each(one, pools, is_shared=search is None)  # a search has threads of its own
        return functools.reduce(operator.add, tallies)

    def for_each(
        self, function: Callable[["Pool"], Result], pools: list["Pool"], is_shared: bool = True
    ) -> Iterator[Result]:
        """In order. The pools are shared among the cores, where that is safe."""
        with one_blas_thread(self._has_threads):
            yield from side_by_side(function, pools) if is_shared and self._has_threads else map(function, pools)

    def job_for(
        self, seed: Seed, probe: Probe, stop_time: Array | None = None, until: int | None = None, **changes: PyTree
    ) -> Rollout:
        """`changes` are to the procedure, such as other weights or another rule. `until` cuts the paths short."""
        own = {"seed": seed, "stop_time": stop_time} | ({"max_time": np.array(until, np.int32)} if until else {})
        if "rule" in changes and not isinstance(self.driver, NumpyDriver):
            changes["rule"] = for_compiling(changes["rule"])
        changes, own, probe = self.driver.place((changes, own, probe))
        return Rollout(replace(self.procedure, **changes), replace(self._scenario, **own), probe)


def _simulator(procedure: Procedure, design: Design, truth: DataMaker | None, most_steps: int) -> Simulator:
    own = procedure.model, to_host(procedure.filter), design.example, most_steps
    if truth is None:
        return simulator_of(*own)
    return StepwiseSimulator.of(*own, (truth.model, truth.design.example), truth.truths)


def is_menu(design: Design, procedure: Procedure) -> bool:
    """A menu and a policy need each other."""
    sizes = [len(one.menu.costs) if one else 0 for one in (isinstance(design, MenuDesign) and design, procedure.policy)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"The design has {sizes[0]} options, but the rule chooses among {sizes[1]}. A menu goes with the plan that "
            "was made for it: use sj.plan(..., stop_on='readings'), and then plan.simulate."
        )
    return sizes[0] > 0


class Pool(NamedTuple):
    job: Rollout
    batches: list[Callable[[], Batch]]
    size: int


def _tallied(job: Rollout) -> PyTree:
    """Room for the times comes in few sizes, so that another max_time rarely compiles again."""
    times = bucket(int(job.scenario.max_time) + 1, _LEAST_TIMES, _TIMES_GROWTH)
    return _tally_kernel(0 if job.probe.report is count_by_posterior else times)


@functools.cache
def _tally_kernel(times: int) -> PyTree:
    def tally(job: Rollout, arrays: tuple[PyTree, Batch]) -> tuple[None, PyTree]:
        reports, batch = arrays
        scenario, labels = job.scenario, job.scenario.labels(batch, reports.decision.shape[-1])
        shape = scenario.num_groups, scenario.num_truths, job.procedure.model.num_hypotheses
        return None, across_devices(sums_of(reports, labels, shape, times))

    return tally


def size_of(procedure: Procedure, design: Design, floats_per_record: float) -> Size:
    model, is_random = procedure.model, not isinstance(design, KnownDesign)
    count, levels = model.num_hypotheses, max(procedure.num_levels, 1)
    state = sum(
        np.size(leaf) for leaf in jax.tree.leaves(to_host(procedure).start(design.example)[0 if is_random else 1 :])
    )
    working = procedure.filter.floats_per_path(design.example, not is_random) + levels * (8 * count + 24)
    working += _FLOATS_PER_TRUTH * (len(stated.hypotheses) if (stated := stated_in(procedure.weights)) else 0)
    working += procedure.policy.floats_per_path if procedure.policy else 0
    # Only general weights make the detector weigh an estimate for each decision under each hypothesis.
    working += (count if procedure.form == GENERAL else 1) * count * model.num_params
    return Size(working, 2 * state + floats_per_record + levels * (2 * count + 8))
