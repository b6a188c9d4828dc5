"""Draws a dynamic model's data: x and the noise move, and each step is read."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.hypotheses import pick
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import product, with_paths_axis
from sjde_jax._core.pytree import pytree
from sjde_jax._core.seeds import normals
from sjde_jax._core.types import Array, Gains, Index, Key, PyTree, Scalar, Seed
from sjde_jax.models.dynamic.filtering import DynamicFilter, GivenStep, ReadingsPart, StepFactors
from sjde_jax.models.dynamic.parameters import DynamicParameters
from sjde_jax.models.dynamic.system import System, SystemStep, joined
from sjde_jax.models.filtering import Strata
from sjde_jax.models.gaussian.simulator import GaussianSimulator, stratified_readings
from sjde_jax.models.sampling import Sampler, sampler_of


def _moved(
    system: System, step: SystemStep, hypothesis: Array, x: Array, past: Array, units: Array
) -> tuple[Array, Array, Array]:
    """The next x [N, P], the reading [M, P] and the noise [B, p m, P], from standard normals [M + N, P]."""
    xp, (count, blocks, size, _), readings = namespace(step, x, units), system.prior_means.shape, step.rows.shape[2]

    def coloured(roots: Array, units: Array) -> Array:
        return product(xp.moveaxis(roots, 0, 3), units.reshape(1, blocks, len(roots), -1))

    drift, state = system.drift, joined([x.reshape(blocks, size, -1), past], -2)[None]
    shifts = 0 if drift is None else drift.shifts + coloured(drift.roots, units[blocks * readings :])
    moved, w, past = system.predicted(step, state, shifts)
    y, state = system.outputs(step, moved, w + coloured(step.noise_roots, units[: blocks * readings]), past)
    y, state = (one[0] if len(one) < count else pick(one, hypothesis) for one in (y + step.centres, state))
    return state[:, :size].reshape(len(x), -1), y.reshape(blocks * readings, -1), state[:, size:]


def _num_units(system: System, step: SystemStep) -> int:
    return system.prior_means.shape[1] * (step.rows.shape[2] + system.size * (system.drift is not None))


def _no_noise_yet(model: DynamicParameters, H: Gains) -> np.ndarray:
    readings = len(model.gaussian_model._gains(H)) // model._num_blocks
    return np.zeros((model._num_blocks, model._ar.shape[1] * readings), model.gaussian_model.means.dtype)


class DynamicSampler(Sampler):
    """Its memory is the last values of the noise."""

    def first_memory(self, H: Gains) -> PyTree:
        return jnp.asarray(_no_noise_yet(self.model, H))

    def step(self, key: Key, time: Scalar, hypothesis: Index, x: Array, H: Gains, memory: Array) -> PyTree:
        gaussian, system = self.model.gaussian_model, System.of(self.model)
        step, centred = system.at(*with_paths_axis((jnp.asarray(time), jnp.asarray(time) > 0, H))), x - gaussian._origin
        units = jax.random.normal(key, (_num_units(system, step), 1), gaussian.means.dtype)
        moved, y, memory = _moved(system, step, *with_paths_axis((jnp.asarray(hypothesis), centred, memory)), units)
        baseline = gaussian._read(gaussian._gains(H), gaussian._signal_origin[:, None])
        return x + (moved[:, 0] - centred), (y + baseline)[:, 0], memory[..., 0]

    def prior_centres(self) -> np.ndarray:
        return sampler_of(self.model.gaussian_model).prior_centres()


class DynamicHidden(NamedTuple):
    x: Array  # measured from the model's origin
    past: Array  # of the noise
    hypothesis: Array
    seeds: Array
    drawn_at: Array  # the steps before x was drawn


@pytree
class DynamicSimulator:
    filter: DynamicFilter
    first: GaussianSimulator  # which draws x_1
    no_noise: Array
    pools_steps = False

    @classmethod
    def of(cls, model: DynamicParameters, filter: DynamicFilter, H: Gains, most_steps: int) -> "DynamicSimulator":
        return cls(filter, GaussianSimulator.of(filter.still, False), _no_noise_yet(model, H))

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> DynamicHidden:
        xp, (x, _, seeds) = namespace(self, seeds), self.first.draw(seeds, strata, H)
        hypotheses = xp.broadcast_to(np.arange(x.shape[1], dtype=np.int32)[:, None], x.shape[1:])
        return DynamicHidden(
            x, xp.zeros((*self.no_noise.shape, *x.shape[1:]), x.dtype), hypotheses, seeds, 0 * hypotheses
        )

    def gains(self, Hs: Gains, count: Array) -> GivenStep:
        return GivenStep(Hs, None)

    def read(
        self, hidden: DynamicHidden, gains: GivenStep, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[DynamicHidden, Array]:
        system = self.filter.system
        step = system.at(start[None], start > hidden.drawn_at, None if gains.Hs is None else gains.Hs[0])
        units = normals(hidden.seeds, start, _num_units(system, step), self.filter.model.is_complex)
        x, y, past = map(computed_once, _moved(system, step, hidden.hypothesis, hidden.x, hidden.past, units))
        return hidden._replace(x=x, past=past), y

    def predictor(
        self,
        hidden: DynamicHidden,
        factors: StepFactors,
        known: ReadingsPart,
        hypothesis: Array,
        pairs: int,
        start: Array,
    ) -> Callable[[Array], Array]:
        arguments = factors, factors.num_readings, known.means, hypothesis, pairs, start
        return stratified_readings(cast(PyTree, self.filter), hidden.seeds, *arguments)
