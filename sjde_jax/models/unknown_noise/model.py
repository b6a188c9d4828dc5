"""y_t = σ (H_t x + w_t), with flat priors on log σ and on the nuisance coordinates of x."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, to_device, to_host, trailing
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.gamma import NORMALS_PER_GAMMA
from sjde_jax._core.linalg import adjoint, matmul, safe_sqrt, squared_norm, triangle_of
from sjde_jax._core.paths import only_path, with_paths_axis
from sjde_jax._core.pytree import assign, pytree, replace
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, Scalar
from sjde_jax.models.base import Model, Statistics
from sjde_jax.models.belief import Evidence, Posterior, Source
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.gaussian import steps
from sjde_jax.models.gaussian.limit import dense_limit
from sjde_jax.models.gaussian.model import LONG_RUN, GaussianModel
from sjde_jax.models.gaussian.sources import many_source
from sjde_jax.models.history import Information
from sjde_jax.models.score import Score
from sjde_jax.models.unknown_noise.columns import Regression
from sjde_jax.models.unknown_noise.drawing import UnknownNoiseSimulator, UnknownNoiseSource, scatter_of
from sjde_jax.models.unknown_noise.filtering import OfDesign, Regressors, UnknownNoiseFilter
from sjde_jax.models.unknown_noise.regression import Fit, Triangle

_PATIENCE = 4  # readings beyond the number of columns, after which what is still undetermined gets a warning
_FAINT_BLUR = 0.01  # of the change from step to step: readings that float32 would round by more run in double precision


@pytree
class UnknownNoiseStatistics:
    """The statistics of `UnknownNoise`: the steps `time`, and the `information` for `optimal_cost`."""

    time: Array
    _triangle: Triangle
    _fit: Fit

    @property
    def information(self) -> Array:
        return to_device(_given_information(self._triangle))

    @property
    def _state(self) -> FilterState:
        return FilterState(OfDesign(self._triangle, None), self._fit)


@pytree
class UnknownNoise(Regression):
    """A Gaussian model whose readings are all multiplied by an unknown σ: y_t = σ (H_t x + w_t).

    The priors, the estimates and the MSE are in units of σ. Rescaling the readings, or shifting them along a nuisance
    coordinate, changes no posterior, so one plan holds at every noise level and baseline. No rule stops before these
    are determined. For one mean this is the sequential t-test.

    Its information, from `information(Hs)`, is a matrix that holds U and then the number of readings.

    Args:
        gaussian_model: any of the Gaussian models. Its `noise_var` gives the noise at σ = 1, and so is usually 1.
        nuisance: the coordinates of x that are unknown and of no interest, such as a baseline. Their priors in
            `gaussian_model` are replaced by flat ones. They are estimated, but stay out of the loss.

    Raises:
        InputError: if the model is not Gaussian, or if `nuisance` names a coordinate twice or names them all.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.UnknownNoise(sj.LinearGaussian(means=[0, 0.5], covs=0))
        >>> volts = model.statistics([0.0031, -0.0004, 0.0012, 0.0025], 1.0)
        >>> print(f"{model.posterior(volts).noise_level[1]:.4f}")
        0.0018
    """

    def __init__(self, gaussian_model: Model, nuisance: Sequence[int] = ()) -> None:
        expected = "a Gaussian model, such as sj.LinearGaussian(means, covs)"
        gaussian = checks.as_instance("gaussian_model", gaussian_model, GaussianModel, expected)
        given = checks.as_numbers("nuisance", nuisance).reshape(-1).tolist() if np.size(nuisance) else []
        places = sorted({checks.as_count("nuisance", k, least=0, most=gaussian.num_params - 1) for k in given})
        if len(places) < len(given) or len(places) == gaussian.num_params:
            raise InputError(f"nuisance is {given}. Name each coordinate once, and leave one for the hypotheses.")
        has_matrices = is_concrete(gaussian) and not gaussian._H_ndim
        if has_matrices and np.diff(np.asarray(gaussian.matrices)[..., places], axis=0).any():
            raise InputError("A nuisance coordinate must have the same column in every hypothesis's matrix.")
        names = {name: getattr(gaussian, name) for name in ("labels", "channels") if hasattr(gaussian, name)}
        assign(self, gaussian_model=gaussian, nuisance=tuple(places), **names)

    # Checking arguments

    def _check_stats(self, stats: Statistics) -> Any:
        if not isinstance(stats, UnknownNoiseStatistics) or len(stats._triangle.norms) != self._num_columns:
            raise InputError("stats were not made by a model of this kind and size. Start from model.init().")
        return stats

    def _with_room(self, stats: Statistics, H: Gains) -> Any:
        return stats

    def _needs_double(self, ys: np.ndarray) -> bool:
        changes = abs(np.diff(np.atleast_1d(ys), axis=0))
        if not (changes := changes[changes > 0]).size:
            return False
        return bool(np.finfo(np.float32).eps * np.nanmax(abs(ys)) > _FAINT_BLUR * np.median(changes))

    def _why_undetermined(self, information: Callable[[], Information]) -> str | None:
        return self._lack_in(UnknownNoiseSource.of(to_host(self), information()).triangle)

    def _lack_in(self, triangle: Triangle) -> str | None:
        for place, weight in zip(self.nuisance, triangle.weights.value, strict=False):
            if not weight > 0:
                return (
                    f"the nuisance coordinate {place}, whose column of H is zero or repeats the other nuisance columns"
                )
        return None if triangle.freedom > 0.5 else "the noise level, since x can fit every reading exactly"

    def _review(self, stats: UnknownNoiseStatistics) -> None:
        if not is_concrete(stats) or stats.time.ndim or stats._triangle.readings.value < self._num_columns + _PATIENCE:
            return
        if lack := self._lack_in(to_host(stats._triangle)):
            warn(f"These readings do not determine {lack}. No rule stops until they do.")
        elif not np.all(stats._fit.shows_noise):
            warn(
                "These readings are constant, or follow H x exactly, so they show no noise level and no rule stops. "
                "Check the sensor. If the noise is below a millionth of the readings, subtract their baseline."
            )

    # Statistics

    def init(self, *H: ArrayLike | None) -> UnknownNoiseStatistics:
        """The statistics of no data."""
        return self._start(None, 0)

    def _start(self, H: Any, capacity: int) -> UnknownNoiseStatistics:
        return _blank(self)

    def _added(self, stats: UnknownNoiseStatistics, gains: Regressors, ys: Array, time: Scalar) -> Statistics:
        triangle, rotations = stats._triangle.after(gains.rows, gains.readings)
        time = namespace(stats, time).asarray(stats.time + time, np.int32)
        return UnknownNoiseStatistics(time, triangle, stats._fit.after(rotations, ys, 0.0))

    def _update(self, stats: UnknownNoiseStatistics, y: Array, H: Gains) -> UnknownNoiseStatistics:
        filter, (ys, Hs) = self._filter(1, True, True), with_paths_axis(jax.tree.map(lambda x: x[None], (y, H)))
        observed = ~namespace(ys).isnan(ys)
        return self._added(stats, filter.gains(Hs, observed, np.ones(1)), filter.reading(ys, Hs, observed).ys, 1)

    def _gather(self, ys: Any, Hs: Gains, count: Scalar, room: int = 1) -> UnknownNoiseStatistics:
        if is_concrete(count):
            ys, Hs = ys[: int(count)], None if Hs is None else Hs[: int(count)]
        return _gather(self, ys, Hs, count)

    def _absorbed(self, ys: Array, Hs: Gains, count: Scalar) -> UnknownNoiseStatistics:
        """The readings are one more column, and one factoring reduces them all to a few rows."""
        xp, filter, blank = namespace(self, ys, Hs), self._filter(1, True, True), self._start(None, 0)
        if not len(ys):
            return blank
        ys, Hs = jax.tree.map(lambda x: xp.moveaxis(x, 0, -1)[None], (steps.first(ys, count, np.nan), Hs))
        observed = ~xp.isnan(ys)
        (rows, counts, _), white = filter.gains(Hs, observed, np.ones(1)), filter.reading(ys, Hs, observed).ys
        both = xp.concatenate([rows, white[:, None]], 1).swapaxes(1, 2)
        root = triangle_of(both.reshape(-1, both.shape[-1]))[..., None]
        return self._added(blank, Regressors(root[:, :-1], counts.sum(keepdims=True)), root[:, -1], count)

    def _information_in(self, stats: UnknownNoiseStatistics) -> Array:
        return self._with_count(*only_path((stats._triangle.root, stats._triangle.readings.value)))

    # Posteriors and draws

    def _filter(self, max_time: int, tracks_information: bool, watches: bool) -> UnknownNoiseFilter:
        options = {"is_compensated": watches or max_time > LONG_RUN, "watches": watches}
        return _filter(self, estimates_nuisance=watches or tracks_information, **options)

    def _evidence(self, stats: UnknownNoiseStatistics) -> Evidence:
        found = self._filter(1, True, True).evidence(stats._state)
        return Evidence(only_path(found.posteriors), found.pinned, found.origin, nuisance=only_path(found.nuisance))

    def _posterior(self, stats: UnknownNoiseStatistics) -> Posterior:
        xp, hypotheses, evidence = namespace(self, stats), self._hypotheses(), self._evidence(stats)
        view = hypotheses.view(stats._triangle)
        scaled = hypotheses.scaled(stats._triangle, view, stats._fit)
        variance, roots, slopes = only_path((scaled.precision.moments()[1], view.roots, scaled.slopes))
        roots = xp.concatenate([roots, (variance[:, None] ** 0.5 * slopes)[..., None]], -1)
        prior_roots, (is_determined, levels, nuisance) = hypotheses.kalman.prior_roots, evidence.nuisance
        covs = xp.where(is_determined, *(matmul(root, adjoint(root)) for root in (roots, prior_roots)))
        log_evidence, means, mmse = evidence.posteriors
        return Posterior(means + nuisance, covs, mmse, log_evidence, noise_level=levels)

    def infer(self, ys: jax.Array, Hs: Gains, seen: jax.Array) -> Posterior:
        return self.posterior(self.statistics(jnp.where(trailing(seen, ys.ndim - 1), ys, jnp.nan), Hs))

    def _source(self, information: Information, means: bool = True) -> UnknownNoiseSource:
        return UnknownNoiseSource.of(self, information)

    def _limit_source(self, information: Information | None) -> Source:
        """Unlimited data reveal σ, and whatever part of the signal the nuisance coordinates cannot mimic."""
        hypotheses, first = self._hypotheses(), len(self.nuisance)
        kalman = hypotheses.kalman
        if information is None and not self.gaussian_model._H_ndim:
            information = self._information(None, 1)
        if information is None:
            root = np.eye(self._num_columns - first, dtype=kalman._dtype)
        else:
            root = hypotheses.signal_root(UnknownNoiseSource.of(self, information).triangle)[..., 0]
        centres = matmul(root, hypotheses.signal(kalman.prior_means[..., None]))[..., 0]
        channel = dense_limit(matmul(root, kalman.matrices), self._prior_roots(True), centres, kalman.prior_means)
        return many_source(replace(channel, pinned=self._pinned).for_draws(), True)

    def _simulator(self, filter: Any, most_steps: int) -> UnknownNoiseSimulator:
        own = self.gaussian_model._simulator(filter.whitener, 1)
        of_priors = replace(own, filter=filter.hypotheses.kalman, roots=filter.model._prior_roots(True))
        return UnknownNoiseSimulator(filter, of_priors, most_steps > 1)

    def _prior_centres(self) -> np.ndarray:
        return to_host(self)._prior_means

    def _error_loss(self) -> float:
        centres = self._prior_centres()
        return float(squared_norm(centres - centres[0], 1).max())

    def _reading(self, H: Gains) -> Any:
        return self.gaussian_model._reading(H)

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        return self._of_interest * self.gaussian_model.sample_prior(key, hypothesis)

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array:
        return self.gaussian_model.sample_reading(key, hypothesis, x, H)

    def _observe(self, key: Key, hypothesis: Any, x: jax.Array, H: Any, memory: None) -> tuple[jax.Array, None]:
        return self.gaussian_model._observe(key, hypothesis, x, H, memory)

    def _sample_statistics(self, key: Key, hypothesis: Array, information: Information) -> tuple[Array, Any]:
        source = UnknownNoiseSource.of(self, information)
        noise = jax.random.normal(key, (source.num_normals + NORMALS_PER_GAMMA, 1))
        residual = scatter_of(source.triangle.freedom, source.hypotheses.half, noise[-NORMALS_PER_GAMMA:])
        x, fit = source.drawn(hypothesis, noise, residual)
        triangle, ys = source.triangle, safe_sqrt(source.triangle.weights.value) * fit.coefficients.value
        stats = self._added(self._start(None, 0), Regressors(triangle.root, triangle.readings.value), ys, 0)
        return x[:, 0], replace(stats, _fit=stats._fit._replace(residual=stats._fit.residual.plus(residual)))

    def _score(self) -> Score:
        raise InputError(
            "A plan for UnknownNoise has a gradient in the targets only. Take differences of plans instead."
        )

    def _fingerprint(self) -> Any:
        return [*self.gaussian_model._fingerprint(), self._of_interest.astype(float)]


@portable
def _filter(
    model: UnknownNoise, *, is_compensated: bool, estimates_nuisance: bool, watches: bool
) -> UnknownNoiseFilter:
    whitener = model.gaussian_model._filter(1, True, False)
    return UnknownNoiseFilter(model, whitener, model._hypotheses(), is_compensated, estimates_nuisance, watches)


@portable
def _blank(model: UnknownNoise) -> UnknownNoiseStatistics:
    of_design, fit = model._filter(1, True, True).start(None)
    return UnknownNoiseStatistics(np.zeros((), np.int32), of_design.triangle, fit)


@portable
def _given_information(triangle: Triangle) -> Array:
    root = UnknownNoise._with_count(*only_path((triangle.root, triangle.readings.value)))
    return matmul(adjoint(root), root)


_gather = portable(lambda model, ys, Hs, count: model._absorbed(ys, Hs, count))
