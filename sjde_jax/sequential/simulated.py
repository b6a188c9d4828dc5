"""The scenario of simulated data. A trial is one path of H, and on it one x and its data under each truth.

Every random number is fixed by the seed, the trial, the truth and the step. So neither the driver, its blocks, the
memory budget nor the devices change what a trial does.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.seeds import fold
from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Simulator, Strata
from sjde_jax.sequential.designs import RandomDesign, path_seeds
from sjde_jax.sequential.epochs import Epoch
from sjde_jax.sequential.rollout import Opening, Paths
from sjde_jax.sequential.step import Prepared, Procedure
from sjde_jax.sequential.tally import Labels
from sjde_jax.sequential.windows import DesignWindow

_DATA, _STRATA, _DESIGN = range(3)  # the seed's branches


class Batch(NamedTuple):
    """The trials of one device."""

    first: Array
    trials: Array
    stop_time: Array | None = None  # [trials], that a search has found on their paths of H


class Own(NamedTuple):
    hidden: PyTree  # the simulator's
    truth: Array
    path_of_H: Array | None


@pytree
class Simulated:
    """Pairs hold one value for the procedure's model, and one for the model that makes the data."""

    simulator: Simulator
    designs: tuple[Any, ...]  # if each path has its own H
    models: tuple[Model, ...]  # one alone, if it makes its own data
    examples: tuple[Gains, Gains]
    seed: Seed
    max_time: Array
    stop_time: Array | None
    num_truths: int = static()
    num_groups: int = static()
    repeats: int = static()  # trials on each path of a random design
    room: int = static()  # for the steps of an epoch
    window: int = static()  # the steps of a random design that are drawn at a time; 0 for all

    @property
    def example(self) -> Gains:
        return self.examples[0]

    @property
    def shares_design(self) -> bool:
        return not self.designs

    def last_time(self, own: Own) -> Array:
        return self.max_time

    def _numbers(self, batch: Batch, size: int) -> tuple[Array, Array, Array]:
        """Of each trial: its own, its group's, and its rank within that."""
        trials = batch.first + np.arange(size // self.num_truths, dtype=np.int32)
        units = trials // self.repeats
        return trials, units % self.num_groups, units // self.num_groups * self.repeats + trials % self.repeats

    def labels(self, batch: Batch, size: int) -> Labels:
        xp, count = namespace(batch), self.num_truths
        places = xp.arange(size, dtype=np.int32)
        return Labels(places % count, xp.repeat(self._numbers(batch, size)[1], count), places < batch.trials * count)

    def design_seeds(self, trials: Array) -> Seed:
        """Of these trials' paths of H."""
        return fold(fold(self.seed, _DESIGN), trials // self.repeats)

    def design_seeds_from(self, first: int, count: int) -> Seed:
        return path_seeds(fold(np.asarray(self.seed), _DESIGN), first, count)

    @property
    def _sources(self) -> list[tuple[RandomDesign, Model]]:
        return list(zip(self.designs, self.models, strict=False))

    def open(self, batch: Batch, size: int) -> Opening:
        xp, count, (trials, groups, ranks) = namespace(batch), self.num_truths, self._numbers(batch, size)
        places, truths = xp.arange(size, dtype=np.int32), np.arange(count)[:, None]
        # Hashed in the order in which the paths lie, since XLA does not vectorise a kernel that transposes.
        seeds = fold(fold(fold(self.seed, _DATA), places % count), batch.first + places // count)
        seeds = seeds.reshape(-1, count, 2).swapaxes(0, 1)
        strata = Strata(fold(fold(fold(self.seed, _STRATA), truths), groups), ranks)
        hidden = self.simulator.draw(seeds, strata, self.examples[1])
        hidden = jax.tree.map(lambda x: x.swapaxes(-1, -2).reshape(*x.shape[:-2], size), hidden)
        Hs, stop_time = None, self.stop_time
        if self.designs and isinstance(self.designs[0], RandomDesign):
            seeds, wanted = self.design_seeds(trials[:: self.repeats]), -(-batch.trials // self.repeats)
            Hs = DesignWindow.of(self._sources, seeds, wanted, self.window or self.designs[0].max_time)
            stop_time = stop_time if batch.stop_time is None else xp.repeat(batch.stop_time, count)
        own = Own(hidden, places % count, None if Hs is None else places // (count * self.repeats))
        return Opening(own, Hs, batch.trials * count, stop_time)

    def next_window(self, data: DesignWindow, epoch: Epoch, going: Array) -> DesignWindow:
        return data.moved_on(self._sources, epoch.start + epoch.steps, going // (self.num_truths * self.repeats))

    def read(
        self, procedure: Procedure, data: DesignWindow | None, epoch: Epoch, paths: Paths
    ) -> tuple[Own, Prepared, Array]:
        (start, count, prepared, gains, Hs), own, state = epoch, paths.own, paths.state
        if prepared is None:
            if data is None:
                drawn = [design.chosen(state.choosing.choice) for design in self.designs]
            else:
                drawn = data.read(own.path_of_H, start, self.room)
            Hs, progress, time = (drawn[0], drawn[-1]), state.progress, start + 0 * count
            if state.stop_time is None:  # then all are at the same time, and can share what depends on that
                progress = progress._replace(time=time, seen=time.astype(progress.seen.dtype))
            else:
                count = namespace(drawn).clip(state.stop_time - start, 1, count)
            gains = self.simulator.gains(Hs[0], count)
            prepared = procedure.prepare(progress, gains, count)
        hidden, reading = self.simulator.read(own.hidden, gains, Hs, start, count)
        return own._replace(hidden=hidden), prepared, reading
