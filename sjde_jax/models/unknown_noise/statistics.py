"""The statistics of `UnknownNoise`, which are the state of its filter."""

import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace, to_device, to_host
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import adjoint, matmul, triangle_of
from sjde_jax._core.paths import only_path
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Gains, Scalar
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.posteriors import Posterior
from sjde_jax.models.statistics import FilterSummariser, summariser_of
from sjde_jax.models.unknown_noise.filtering import OfDesign, Reading, Regressors
from sjde_jax.models.unknown_noise.parameters import UnknownNoiseParameters
from sjde_jax.models.unknown_noise.regression import LeastSquares, Triangle

_PATIENCE = 4  # readings beyond the number of columns, after which what is still undetermined gets a warning
_FAINT_BLUR = 0.01  # of the change from step to step: readings that float32 would round by more run in double precision


@pytree
class UnknownNoiseStatistics:
    """The statistics of `UnknownNoise`: the steps `time`, and the `information` for `optimal_cost`."""

    time: Array
    _triangle: Triangle
    _fit: LeastSquares

    @property
    def information(self) -> Array:
        return to_device(_given_information(self._triangle))


@portable
def _given_information(triangle: Triangle) -> Array:
    return matmul(adjoint(triangle.information), triangle.information)


class UnknownNoiseSummariser(FilterSummariser):
    model: UnknownNoiseParameters

    def statistics(self, time: Array, state: FilterState) -> UnknownNoiseStatistics:
        return UnknownNoiseStatistics(time, state.of_design.triangle, state.of_readings)

    def state(self, stats: UnknownNoiseStatistics) -> FilterState:
        return FilterState(OfDesign(stats._triangle, None), stats._fit)

    def pooled(self, ys: Array, Hs: Gains, count: Scalar) -> tuple[Regressors, Reading]:
        """The readings are one more column, and one factoring reduces them all to a few rows."""
        (rows, counts, _), (white, _) = self.side_by_side(ys, Hs, count)
        both = namespace(rows, white).concatenate([rows, white[:, None]], 1).swapaxes(1, 2)
        root = triangle_of(both.reshape(-1, both.shape[-1]))[..., None]
        return Regressors(root[:, :-1], counts.sum(keepdims=True)), Reading(root[:, -1])

    def check(self, stats: UnknownNoiseStatistics) -> None:
        if not isinstance(stats, UnknownNoiseStatistics) or len(stats._triangle.norms) != self.model._num_columns:
            raise InputError("stats were not made by a model of this kind and size. Start from model.init().")

    def posterior(self, stats: UnknownNoiseStatistics) -> Posterior:
        xp, hypotheses, evidence = namespace(self, stats), self.model._hypotheses(), self.evidence(stats)
        view = hypotheses.view(stats._triangle)
        scaled = hypotheses.scaled(stats._triangle, view, stats._fit)
        variance, roots, slopes = only_path((scaled.precision.moments()[1], view.roots, scaled.slopes))
        roots = xp.concatenate([roots, (variance[:, None] ** 0.5 * slopes)[..., None]], -1)
        prior_roots, (is_determined, levels, nuisance) = hypotheses.kalman.prior_roots, evidence.nuisance
        covs = xp.where(is_determined, *(matmul(root, adjoint(root)) for root in (roots, prior_roots)))
        log_evidence, means, mmse = evidence.posteriors
        return Posterior(means + nuisance, covs, mmse, log_evidence, noise_level=levels)

    def review(self, stats: UnknownNoiseStatistics) -> None:
        self.check(stats)
        if (
            not is_concrete(stats)
            or stats.time.ndim
            or stats._triangle.readings.value < self.model._num_columns + _PATIENCE
        ):
            return
        if lack := self.model._lack_in(to_host(stats._triangle)):
            warn(f"These readings do not determine {lack}. No rule stops until they do.")
        elif not np.all(stats._fit.shows_noise):
            warn(
                "These readings are constant, or follow H x exactly, so they show no noise level and no rule stops. "
                "Check the sensor. If the noise is below a millionth of the readings, subtract their baseline."
            )

    def residuals(self, ys: np.ndarray, Hs: Gains) -> np.ndarray | None:
        return summariser_of(self.model.gaussian_model).residuals(ys, Hs)

    def needs_double(self, ys: np.ndarray) -> bool:
        changes = abs(np.diff(np.atleast_1d(ys), axis=0))
        if not (changes := changes[changes > 0]).size:
            return False
        return bool(np.finfo(np.float32).eps * np.nanmax(abs(ys)) > _FAINT_BLUR * np.median(changes))
