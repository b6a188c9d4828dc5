"""The rollout: many paths through the one step. A scenario makes their data, and a probe says what is kept of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import take_paths
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.sequential.drivers import Advanced
from sjde_jax.sequential.epochs import Epoch
from sjde_jax.sequential.inference import Inference
from sjde_jax.sequential.step import Prepared, Procedure, State


class Paths(NamedTuple):
    state: State  # without its progress, if they share that
    is_open: Array | None  # [L, P], where the rule runs at several levels
    own: PyTree  # the scenario's
    kept: PyTree  # the probe's


class Opening(NamedTuple):
    """How a scenario's paths begin."""

    own: PyTree
    data: PyTree  # that they read from as they go
    wanted: Array  # how many of them, from the first, are real
    stop_time: Array | None  # if a search has found it ahead


class Scenario(Protocol):
    """Where the data come from. It is a pytree."""

    @property
    def example(self) -> Gains:
        """Of one step's H."""

    @property
    def shares_design(self) -> bool:
        """Whether all paths have the same H and no missing reading, so that each epoch comes with its algebra done."""

    @property
    def window(self) -> int:
        """For how many epochs its data last, or 0 if for all."""

    def open(self, batch: PyTree, size: int) -> Opening: ...

    def read(self, procedure: Procedure, data: PyTree, epoch: Epoch, paths: Paths) -> tuple[PyTree, Prepared, Array]:
        """Its part of the paths after an epoch, and what the step takes."""

    def last_time(self, own: PyTree) -> Array: ...

    def next_window(self, data: PyTree, epoch: Epoch, going: Array) -> PyTree:
        """The data after this epoch, for the paths with these numbers. Negative ones stand for none."""


class Turn(NamedTuple):
    """One epoch of some paths."""

    epoch: Epoch
    before: Paths
    prepared: Prepared
    reading: Array
    belief: Inference


class Standing(NamedTuple):
    """All that is known of paths when they report."""

    belief: Inference
    state: State
    stops: Array  # by the rule's own choice
    own: PyTree
    kept: PyTree


@pytree
class Probe:
    """By default a path reports once, as it ends. A subclass may also keep something of each epoch on the way."""

    report: Callable[[Procedure, Standing], PyTree] = static()
    heeds_the_rule: bool = static(default=True)  # or else paths go on to the end of their data

    def start(self, procedure: Procedure) -> PyTree:
        return None

    def keep(self, rollout: "Rollout", turn: Turn) -> PyTree:
        return None


@pytree
class Rollout:
    """The one job that the drivers are given."""

    procedure: Procedure
    scenario: Any
    probe: Probe

    @property
    def window(self) -> int:
        return self.scenario.window

    def next_window(self, data: PyTree, epoch: Epoch, going: Array) -> PyTree:
        return self.scenario.next_window(data, epoch, going)

    def start(self, batch: PyTree, size: int) -> tuple[Paths, PyTree, Array]:
        procedure, scenario = self.procedure, self.scenario
        own, data, wanted, stop_time = scenario.open(batch, size)
        state = procedure.start(scenario.example)._replace(stop_time=stop_time)
        state = state.without_progress() if scenario.shares_design else state
        is_open = np.ones((procedure.num_levels, 1), bool) if procedure.num_levels else None
        return Paths(state, is_open, own, self.probe.start(procedure)), data, wanted

    def advance(self, data: PyTree, epoch: Epoch, paths: Paths) -> Advanced:
        """The step, after which a path ends if its rule stops, its data are used up, or it has become invalid."""
        procedure, scenario, probe = self.procedure, self.scenario, self.probe
        own, prepared, reading = scenario.read(procedure, data, epoch, paths)
        state, belief, stops = procedure.step(paths.state, prepared, reading)
        kept, stops = probe.keep(self, Turn(epoch, paths, prepared, reading, belief)), computed_once(stops)
        ends = (state.progress.time >= scenario.last_time(own)) | ~belief.is_valid
        ends = computed_once(ends | stops if probe.heeds_the_rule else ends)
        is_open = None if paths.is_open is None else paths.is_open & ~ends
        after = Paths(state.without_progress() if scenario.shares_design else state, is_open, own, kept)

        def report(some: Array | None) -> PyTree:
            if some is None:
                return probe.report(procedure, Standing(belief, state, stops, own, kept))
            # The filter's own state is the bulk of it, and only the rules that need JAX read it.
            lean = state._replace(progress=state.progress._replace(of_design=None), of_readings=None)
            found, rest = take_paths((belief.per_path._replace(filter_state=None), (lean, stops, own, kept)), some)
            return probe.report(procedure, Standing(belief.of_paths(found), *rest))

        if is_open is None:
            return Advanced(after, ~ends, ends, report)
        return Advanced(after, namespace(is_open).any(is_open, 0), paths.is_open & ends, report)
