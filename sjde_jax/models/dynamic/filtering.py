"""The filter of the dynamic models: a Kalman filter for each hypothesis, which predicts between the readings."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace, padded, stop_gradient
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import largest
from sjde_jax._core.linalg import computed_once, diagonal, squared_norm
from sjde_jax._core.paths import only_path, product, with_paths_axis
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.summing import LONG_RUN, Total
from sjde_jax._core.types import Array, Gains
from sjde_jax.models.dynamic.covariances import KalmanFactors, Uncertainty, after_a_step, first_uncertainty
from sjde_jax.models.dynamic.parameters import DynamicParameters
from sjde_jax.models.dynamic.steps import StepsWithGaps
from sjde_jax.models.dynamic.system import System, SystemStep
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.gaussian.kalman import KalmanFilter, kalman_filter, outlier_limit
from sjde_jax.models.posteriors import Evidence, Moments, Pinned
from sjde_jax.models.steps import capacity_for


class GivenStep(NamedTuple):
    Hs: Gains  # [1, ..., P]
    observed: Array | None  # [1, M, P]


class DesignPart(NamedTuple):
    time: Array  # up to the order of the noise, beyond which all steps are alike
    moves: Array  # x does not before its first reading
    uncertainty: Uncertainty
    steps: Any  # `StepsWithGaps`, if the cost may be asked for


class ReadingsPart(NamedTuple):
    means: Total  # [J, B, D, P]
    misfit: Total  # [J, P], the log evidence over -1/2, up to a common constant
    has_outlier: Array | None


class StepFactors(NamedTuple):
    step: SystemStep
    kalman: KalmanFactors

    @property
    def num_readings(self) -> int:
        return self.kalman.whiten.shape[1] * self.kalman.whiten.shape[2]


@pytree
class DynamicFilter:
    """It takes one step at a time, since x and the noise move between any two."""

    still: KalmanFilter  # of the model without its dynamics, which measures the gains
    system: System
    capacity: int = static()  # for the steps; 0 if none is kept
    is_compensated: bool = static()
    on_real_data: bool = static()
    is_differentiable: bool = static()

    @classmethod
    def of(
        cls,
        model: DynamicParameters,
        max_time: int = 1,
        *,
        tracks_information: bool = False,
        on_real_data: bool = False,
    ) -> Self:
        capacity, is_compensated = capacity_for(max_time) * tracks_information, on_real_data or max_time > LONG_RUN
        still = kalman_filter(stop_gradient(model.gaussian_model))
        return cls(still, _system_of(model), capacity, is_compensated, on_real_data, on_real_data)

    @property
    def model(self) -> Any:
        return self.still.model

    @property
    def pinned(self) -> Pinned | None:
        return self.still.pinned

    @property
    def origin(self) -> Array:
        return self.still.origin

    def example(self, H: Gains) -> Gains:
        """Of one step's H. If none is given, a model that takes one is guessed to have a single reading."""
        model = self.model
        if H is not None or not model._H_ndim:
            return H
        rows = len(model.noise_var) if model.noise_var.ndim else 1
        return np.zeros((rows, model.num_params)[-model._H_ndim :], model.means.dtype)

    def _num_readings(self, H: Gains) -> int:
        return len(self.model._gains(H))

    def start(self, H: Gains) -> FilterState:
        xp, system, H = namespace(self), self.system, self.example(H)
        rows = self._num_readings(H) // system.prior_means.shape[1]
        uncertainty = first_uncertainty(system, rows, self.is_compensated, self.is_differentiable)
        steps = with_paths_axis(StepsWithGaps.none(H, self._num_readings(H), self.capacity)) if self.capacity else None
        means, misfit = (
            Total(x, 0 * x if self.is_compensated else None)
            for x in (system.at_rest(system.prior_means, rows), xp.zeros_like(uncertainty.mmse))
        )
        has_outlier = xp.zeros(1, bool) if self.on_real_data else None
        return FilterState(
            DesignPart(xp.zeros(1, np.int32), xp.zeros(1, bool), uncertainty, steps),
            ReadingsPart(means, misfit, has_outlier),
        )

    def resumed(self, stats: Any) -> FilterState:
        return self.start(stats._steps.at(0))

    def gains(self, Hs: Gains, observed: Array | None, count: Array) -> GivenStep:
        return GivenStep(Hs, observed)

    def reading(self, ys: Array, Hs: Gains, observed: Array | None) -> Array:
        xp, still, noise_var = namespace(self, ys, Hs), self.still, self.model.noise_var
        reading = ys[0] - still.signal_through(still._raw_gains(Hs), self.model._signal_origin[:, None])
        if self.on_real_data:  # where rounding is as large as the noise, a wrong answer must not pass
            variances = (diagonal(noise_var).real if noise_var.ndim == 2 else noise_var).reshape(-1, 1)
            reading = xp.where(np.finfo(reading.dtype).eps * abs(ys[0]) > variances**0.5, np.nan, reading)
        return reading if observed is None else xp.where(observed[0], reading, 0)

    def is_blank(self, Hs: Gains, observed: Array) -> Array | bool:
        return self.still.is_blank(Hs, observed)

    def strength(self, gains: GivenStep) -> Array:
        return self.still.strength(self.still.gains(*gains, np.ones(1)))

    def prepare(self, of_design: DesignPart, gains: GivenStep, for_many: bool) -> tuple[DesignPart, StepFactors]:
        system, H = self.system, None if gains.Hs is None else gains.Hs[0]
        time, moves, uncertainty, steps = of_design
        step = system.at(time, moves, H)
        blocks, rows = system.prior_means.shape[1], step.rows.shape[2]
        if len(uncertainty.roots.value) != system.size + system.order * rows:
            if not is_concrete(time) or time.any():
                raise InputError(
                    f"This step has {rows} readings, which is not what the filter began with. With correlated noise, "
                    "give every step the same number, and under jit or scan pass an example H to init."
                )
            uncertainty = self.start(only_path(H)).of_design.uncertainty
        observed = np.ones((blocks * rows, 1), bool) if gains.observed is None else gains.observed[0]
        uncertainty, kalman = after_a_step(system, step, observed.reshape(blocks, rows, -1).swapaxes(0, 1), uncertainty)
        time, steps = namespace(time).minimum(time + 1, system.order), steps and steps.with_step(H, observed)
        return DesignPart(time, moves | True, uncertainty, steps), StepFactors(step, kalman)

    def _predicted(self, factors: StepFactors, means: Total) -> tuple[Array, Total]:
        """The reading [J, B, m, P], and the state."""
        system, step, size = self.system, factors.step, factors.kalman.kalman_gains.shape[2]
        if means.value.shape[2] != size:  # `prepare` has begun again, for another number of readings
            means = jax.tree.map(lambda x: padded(x[:, :, : system.size], size, axis=2), means)
        shifts = 0 if system.drift is None else system.drift.shifts
        reading, state = system.outputs(step, *system.predicted(step, means.value, shifts))
        lost = None if means.lost is None else system.outputs(step, *system.predicted(step, means.lost))[1]
        return reading + step.centres, Total(state, lost)

    def innovations(self, factors: StepFactors, means: Total, reading: Array) -> tuple[Total, Array]:
        """The next means, and v as [J, M, P]."""
        expected, means = self._predicted(factors, means)
        innovations = computed_once(
            product(factors.kalman.whiten, reading.reshape(*expected.shape[1:3], -1) - expected)
        )
        means = means.plus(product(factors.kalman.kalman_gains, innovations))
        return means, innovations.reshape(len(innovations), len(reading), -1)

    def readings_with(self, factors: StepFactors, means: Array, innovations: Array) -> Array:
        """[J, M, P]: under each hypothesis, the reading that has these innovations."""
        expected = self._predicted(factors, Total(means, None))[0]
        readings = expected + product(factors.kalman.colour, innovations.reshape(1, *expected.shape[1:3], -1))
        return readings.reshape(len(readings), len(innovations), -1)

    def reading_with(self, factors: StepFactors, means: Array, hypothesis: Array, innovations: Array) -> Array:
        return self.readings_with(factors, means, innovations)[hypothesis]

    def update(self, factors: StepFactors, of_readings: ReadingsPart, reading: Array) -> ReadingsPart:
        means, innovations = self.innovations(factors, of_readings.means, reading)
        squares, has_outlier = squared_norm(innovations, 1), of_readings.has_outlier
        if has_outlier is not None:
            has_outlier = has_outlier | ~(squares.min(0) <= outlier_limit(len(reading)) ** 2)
        misfit = of_readings.misfit.plus(squares + factors.kalman.log_det)
        misfit = misfit._replace(value=computed_once(misfit.value))
        misfit = misfit.plus(stop_gradient(largest(-misfit.value)))  # so that it keeps its digits
        return ReadingsPart(means._replace(value=computed_once(means.value)), misfit, has_outlier)

    def evidence(self, state: FilterState) -> Evidence:
        means, misfit, has_outlier = state.of_readings
        x = means.value[:, :, : self.system.size].reshape(len(misfit.value), self.model.num_params, -1)
        moments = Moments(-self.model._half * misfit.value, x, state.of_design.uncertainty.mmse)
        return Evidence(moments, self.pinned, self.origin, has_outlier=has_outlier)

    def information(self, state: FilterState) -> StepsWithGaps:
        return state.of_design.steps

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        (count, blocks, size, _), readings = self.system.prior_means.shape, self._num_readings(H)
        state = size + self.system.order * (rows := readings // blocks)
        own = 0 if shares_design else 4 * (state + rows) * (state + rows + size)
        return (1 + self.model.is_complex) * count * (blocks * (6 * (state + rows) + own) + 4)


_system_of = portable(lambda model: System.of(model))
