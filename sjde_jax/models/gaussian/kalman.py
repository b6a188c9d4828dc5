"""The filter of the Gaussian models: one Kalman filter for each hypothesis, on whitened readings."""

from typing import NamedTuple, cast

import chex
import jax
import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace, real_dtype, scan, stop_gradient, take
from sjde_jax._core.compiling import portable
from sjde_jax._core.hypotheses import largest, total
from sjde_jax._core.linalg import (
    abs_squared,
    adjoint,
    computed_once,
    fixed_svd,
    gradient_only,
    matmul,
    pseudo_inverse,
    safe_divide,
    squared_norm,
)
from sjde_jax._core.paths import inner, product
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.summing import LONG_RUN, Total
from sjde_jax._core.types import Array, Gains
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.gaussian.likelihood import GaussianLikelihood, added_precision, added_score, real_product
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.gaussian.potter import SHARP_VARIANCE, Block, Rows, absorb_row, as_block, row_by_row
from sjde_jax.models.gaussian.statistics import fuse
from sjde_jax.models.posteriors import Evidence, Moments, Pinned
from sjde_jax.models.sums import Sums

# A step's innovations are an outlier beyond this many deviations, plus so many times their usual length. Noise a few
# times larger than the model's stays inside, and fill values such as 999 do not.
_OUTLIER_DEVIATIONS, _OUTLIER_LENGTHS = 16, 4
_ROUNDINGS = 4  # on the way from a reading to its innovation
_UNOBSERVED_ROUNDINGS = 100  # a direction whose variance has fallen by less than this was never observed
_PROBES = 3
PROBE_FLOOR = 0.05  # keeps a probe's strength clear of zero, where rounding alone would change it by a large factor


class Spread(NamedTuple):
    """The part of the state that depends on H alone."""

    roots: Total  # A [J, N, K, P]; for independent coordinates, the variances [J, N, P]
    log_det: Array  # [J, P], the sum of log s²
    information: Array | None
    precision: Total | None = None  # of a `GaussianLikelihood`

    @property
    def variances(self) -> Array:
        """[J, N], for one path."""
        return self.roots.value if self.roots.value.ndim == 2 else abs_squared(self.roots.value).sum(-1)


class Location(NamedTuple):
    """The part of the state that depends on the readings."""

    means: Total  # [J, N, P]
    misfit: Array  # [J, P], the sum of v², up to a common constant
    has_outlier: Array | None
    sums: Total | None  # [2, P], the `Sums` of a model that has them
    score: Total | None = None  # of a `GaussianLikelihood`


@pytree
class KalmanFilter:
    """Its gains are the whitened map from the signal to the readings: [R, S, P], or [S, P] if that is diagonal."""

    model: GaussianParameters
    prior_roots: Array
    prior_means: Array
    pinned: Pinned | None
    matrices: Array | None  # [J, S, N], from x to the signal; None if they are the same thing
    offsets: Array | None  # [J, S]
    probes: Array  # [_PROBES, S], directions along which `strength` is measured
    unit: Array  # of x, in `strength`, the sums and the information
    lifts: Array | None  # [N], where the priors may be differentiated
    is_compensated: bool = static()
    tracks_information: bool = static()
    on_real_data: bool = static()
    keeps_likelihood: bool = static(default=False)

    @classmethod
    def of(cls, model: GaussianParameters, has_traced_priors: bool, **options: bool) -> "KalmanFilter":
        xp, roots, means = namespace(model), model._prior_roots(False), model._centred_means
        if xp is np and roots.ndim == 3:  # paths that have their own H each carry a root, so idle columns go
            roots = roots[..., : np.flatnonzero(roots.any((0, 1))).max(initial=0) + 1]
        matrices, offsets = model._signal_map()
        variances = abs_squared(roots) if roots.ndim == 2 else abs_squared(roots).sum(-1)
        sizes = stop_gradient((variances + abs_squared(means)).sum(0)) ** 0.5
        lifts = np.finfo(real_dtype()).eps * xp.where(sizes > 0, sizes, 1) if has_traced_priors else None
        sizes = sizes if matrices is None else xp.ones(matrices.shape[1])
        probes, unit = generic_directions(len(sizes)) * sizes, model._unit if matrices is None else xp.ones(())
        return cls(model, roots, means, model._centred_pinned, matrices, offsets, probes, unit, lifts, **options)

    @property
    def origin(self) -> Array:
        return self.model._origin

    @property
    def rank(self) -> int:
        return self.prior_roots.shape[-1]

    def _total(self, value: Array) -> Total:
        return Total(value, 0 * value if self.is_compensated else None)

    def start(self, H: Gains) -> FilterState:
        xp, size = namespace(self), self.probes.shape[1]
        zeros = xp.zeros((len(self.prior_means), 1), self.probes.dtype)
        information = None
        if self.tracks_information:
            is_diagonal = self.model._is_diagonal
            information = xp.zeros((size, 1), zeros.dtype) if is_diagonal else xp.zeros((size, size, 1), self._dtype)
        precision = score = None
        if self.keeps_likelihood:
            shapes = (size, 1) if self.model._is_diagonal else (size, size, 1), (size, 1)
            precision, score = (self._total(xp.zeros(shape, self._dtype)) for shape in shapes)
        spread = Spread(self._total(self._first_roots()[..., None]), zeros, information, precision)
        has_outlier = xp.zeros(1, bool) if self.on_real_data else None
        sums = Total(*xp.zeros((2, 2, 1), zeros.dtype)) if self._has_sums else None
        return FilterState(spread, Location(self._total(self.prior_means[..., None]), zeros, has_outlier, sums, score))

    @property
    def _has_sums(self) -> bool:
        return (self.tracks_information or self.on_real_data) and self.model._is_scalar

    @property
    def _dtype(self) -> np.dtype:
        return self.prior_means.dtype

    def _first_roots(self) -> Array:
        """A root has no derivative where a variance is zero. More columns, too small to matter, then carry it."""
        if self.lifts is None:
            return self.prior_roots
        xp, roots, covs = namespace(self), self.prior_roots, self.model._prior_covs
        is_singular = (roots == 0).all(-2).any(-1)[:, None, None]
        beyond = gradient_only(covs - matmul(roots, adjoint(roots))) / (2 * self.lifts)
        return xp.concatenate([roots, is_singular * (xp.diag(self.lifts) + beyond)], -1)

    def _whitened(self, values: Array, observed: Array | None) -> Array:
        """For one step's gains or readings, as the model has them but with the paths last."""
        xp, model = namespace(self, values, observed), self.model
        is_column = values.ndim == 2 and not model._is_diagonal
        turned = xp.moveaxis(values[:, None] if is_column else values, -1, 0)
        white = model._whitened(turned, None if observed is None else observed[0].T) / model._deviation
        return xp.moveaxis(white[..., 0] if is_column else white, 0, -1)

    def _raw_gains(self, Hs: Gains) -> Array:
        return self.model._gains(None)[..., None].real.astype(self.probes.dtype) if Hs is None else Hs[0]

    def gains(self, Hs: Gains, observed: Array | None, count: Array) -> Array:
        return self._whitened(self._raw_gains(Hs), observed)

    def reading(self, ys: Array, Hs: Gains, observed: Array | None) -> Array:
        baseline = self.signal_through(self._raw_gains(Hs), self.model._signal_origin[:, None])
        reading = self._whitened(ys[0] - baseline, observed)
        if not self.on_real_data:
            return reading
        # Near a distant origin a reading looks small, though its own rounding may be as large as the noise.
        is_lost = np.finfo(reading.dtype).eps * abs(self._whitened(ys[0], observed)) > 1
        return namespace(reading).where(is_lost, np.nan, reading)

    def signal_through(self, gains: Array, signal: Array) -> Array:
        return gains * signal if gains.ndim == 2 else product(gains, signal)

    def is_blank(self, Hs: Gains, observed: Array) -> Array | bool:
        if Hs is None:
            return False
        is_zero = (Hs[0] == 0).reshape(Hs.shape[1], -1, Hs.shape[-1]).all(1)
        return (is_zero & ~observed[0]).any(0)

    def strength(self, gains: Array) -> Array:
        """The diagonal of the information, its trace, and its size along the probes."""
        xp, probes, gains = namespace(self, gains), self.probes[..., None] / self.unit, gains * self.unit
        diagonal = abs_squared(gains) if self.model._is_diagonal else squared_norm(gains)
        parts = [diagonal, diagonal.sum(0, keepdims=True)]
        if not self.model._is_diagonal:
            along = squared_norm(inner(gains, probes[:, None], -2), 1)
            parts.append(along + PROBE_FLOOR * inner(probes**2, diagonal, -2))
        return xp.concatenate(parts)

    def _rows(self, gains: Array) -> tuple[Array, Array]:
        xp = namespace(self, gains)
        if self.matrices is None or self.offsets is None:
            return gains[:, None], xp.zeros((len(gains), 1, 1), gains.dtype)
        maps = xp.concatenate([self.matrices, self.offsets[..., None]], -1)[..., None]
        if gains.ndim == 2:
            both = gains[:, None, None] * maps.swapaxes(0, 1)
        else:
            both = product(maps.swapaxes(1, 2), gains[:, None])
        return both[:, :, :-1], both[:, :, -1]

    def prepare(self, of_design: Spread, gains: Array, for_many: bool) -> tuple[Spread, Rows | Block]:
        xp, (rows, centres) = namespace(self, of_design, gains), self._rows(gains)
        roots, (scales, kalman_gains, log_variances) = scan(absorb_row, of_design.roots, rows, xp)
        factors = Rows(rows, centres, scales, kalman_gains)
        spread = Spread(roots, of_design.log_det + log_variances.sum(0), *self._with_gains(of_design, gains))
        return spread, as_block(factors) if for_many and not (self._has_sums or self.keeps_likelihood) else factors

    def _with_gains(self, of_design: Spread, gains: Array) -> tuple[Array | None, Total | None]:
        """The information and the precision."""
        precision = of_design.precision and of_design.precision.plus(added_precision(gains))
        return self._informed(of_design.information, gains), precision

    def _informed(self, information: Array | None, gains: Array) -> Array | None:
        if information is None:
            return None
        xp, is_diagonal = namespace(information, gains), self.model._is_diagonal
        rows = xp.moveaxis(gains, -1, 0) * (self.model._deviation * self.unit)
        root = fuse(xp.moveaxis(information, -1, 0), None, rows[:, None] if is_diagonal else rows, None, is_diagonal)
        return xp.moveaxis(root[0], 0, -1)

    def innovations(self, factors: Rows | Block, means: Total, reading: Array) -> tuple[Total, Array]:
        """The next means, and v as [J, R, P]."""
        if isinstance(factors, Rows):
            return row_by_row(factors, means, reading)
        innovations = product(factors.whiten, reading)
        innovations -= product(factors.predict, means.value)  # in place, for NumPy's sake
        innovations -= factors.centres
        innovations = computed_once(innovations)
        return means.plus(product(factors.kalman_gains, innovations)), innovations

    def reading_with(self, factors: Rows | Block, means: Array, hypothesis: Array, innovations: Array) -> Array:
        """The reading whose innovations under one hypothesis are these, [R, P]."""
        if isinstance(factors, Block):
            _, predict, centres, _, colour = take(factors, hypothesis)
            return product(colour, innovations + product(predict, means[hypothesis]) + centres)

        def read(mean: Array, item: tuple[Rows, Array]) -> tuple[Array, Array]:
            row, centre, scale, gain = jax.tree.map(lambda x: x[hypothesis % len(x)], item[0])
            return mean + gain * item[1], item[1] / scale + centre + inner(row, mean, -2)

        return scan(read, means[hypothesis], (factors, innovations), namespace(factors, means, innovations))[1]

    def sensitivities(self, factors: Rows | Block) -> Array:
        """[J, R, N, P]: how the innovations move with x."""
        if isinstance(factors, Block):
            return factors.predict
        xp, (rows, count, size, _) = namespace(factors), factors.kalman_gains.shape
        still = factors._replace(centres=0 * factors.centres)
        units = (Total(-xp.broadcast_to(unit[:, None], (count, size, 1)), None) for unit in xp.eye(size))
        return xp.stack([row_by_row(still, means, xp.zeros((rows, 1)))[1] for means in units], 2)

    def update(self, factors: Rows | Block, of_readings: Location, reading: Array) -> Location:
        chex.assert_rank([reading, of_readings.misfit], 2)
        means, innovations = self.innovations(factors, of_readings.means, reading)
        xp, squares = namespace(innovations), squared_norm(innovations, 1)
        misfit, has_outlier = computed_once(of_readings.misfit + squares), of_readings.has_outlier
        if has_outlier is not None:
            has_outlier = has_outlier | ~(squares.min(0) <= outlier_limit(len(reading)) ** 2)
            # Where rounding is as large as the noise, a wrong answer must not pass.
            is_blurred = _ROUNDINGS * np.finfo(squares.dtype).eps * abs(reading).max(0) > 1
            misfit = xp.where(is_blurred, np.nan, misfit)
        misfit = misfit + stop_gradient(largest(-misfit))  # so that it keeps its digits
        if (sums := of_readings.sums) is not None:
            gains = cast(Rows, factors).rows.reshape(len(reading), -1) * self.unit
            sums = sums.plus(xp.stack(xp.broadcast_arrays((gains * reading).sum(0), squared_norm(gains))))
        score = of_readings.score and of_readings.score.plus(added_score(cast(Rows, factors).rows, reading))
        return Location(means._replace(value=computed_once(means.value)), misfit, has_outlier, sums, score)

    def _mmse(self, roots: Array) -> Array:
        return computed_once(total(squared_norm(roots, 2).swapaxes(0, 1)))

    def evidence(self, state: FilterState) -> Evidence:
        spread, location = state
        log_evidence = -self.model._half * (location.misfit + spread.log_det)
        moments = Moments(log_evidence, location.means.value, self._mmse(spread.roots.value))
        sums = location.sums and Sums(location.sums.value[0], location.sums.value[1], None)
        own = {"sums": sums, "likelihood": self._likelihood(state) if self.keeps_likelihood else None}
        return Evidence(moments, self.pinned, self.origin, has_outlier=location.has_outlier, **own)

    def _likelihood(self, state: FilterState) -> GaussianLikelihood:
        """Its level follows from H0's misfit, which is that of the data at the posterior mean, plus the prior's."""
        (spread, location), half = state, self.model._half
        score, mean = location.score.value, location.means.value[0]
        plain = GaussianLikelihood(score, spread.precision.value, 0 * location.misfit[0], half)
        of_prior = real_product(self.prior_means[0][:, None], score - plain.times(mean[:, None])[:, 0])
        return replace(plain, level=-half * (location.misfit[0] + real_product(mean, score) + of_prior))

    def information(self, state: FilterState) -> Array:
        root = state.of_design.information / self.unit
        return root if root.ndim == 2 - self.model._is_diagonal else namespace(root).moveaxis(root, -1, 0)

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        count, size = self.prior_means.shape
        rows = max(len(self.model._gains(H)), self.probes.shape[1] * shares_design)
        own = 0 if shares_design else 4 * self.prior_roots.size + rows * count * size
        return (1 + self.model.is_complex) * (count * (2 * rows + 3 * size + 4) + 4 * rows + own)

    def best_fits(self, state: FilterState, use_prior: bool) -> tuple[Array, Array]:
        """For one path, the greatest log likelihood over each prior's support, and its x. `use_prior` gives the MAP.

        In coordinates where the prior is standard and the posterior has the variances c and the mean u, the
        likelihood peaks at u / (1 - c), where its misfit is smaller by |u|² / (1 - c).
        """
        (spread, (means, misfit, *_)), xp = state, namespace(state)
        if use_prior:
            return -self.model._half * misfit, means.value
        variances, shifts, axes = self._standardised(spread.roots.value, means.value - self.prior_means)
        is_observed = 1 - variances > _UNOBSERVED_ROUNDINGS * np.finfo(variances.dtype).eps
        peaks = safe_divide(shifts, xp.where(is_observed, 1 - variances, 0))
        fits = self.prior_means + (axes * peaks if axes.ndim == 2 else matmul(axes, peaks[..., None])[..., 0])
        return -self.model._half * (misfit - (peaks * shifts.conj()).real.sum(1)), fits

    def _standardised(self, roots: Array, shifts: Array) -> tuple[Array, Array, Array]:
        """c, u, and the map from those coordinates back to x."""
        inverse = pseudo_inverse(self.prior_roots)[0]
        axes, deviations, _ = fixed_svd(matmul(inverse, roots))
        turned = matmul(adjoint(axes), matmul(inverse, shifts[..., None]))[..., 0]
        return deviations**2, turned, matmul(self.prior_roots, axes)


def outlier_limit(readings: int) -> float:
    """On the length of a step's innovations."""
    return _OUTLIER_DEVIATIONS + _OUTLIER_LENGTHS * readings**0.5


def generic_directions(size: int) -> np.ndarray:
    return np.cos(np.outer(np.arange(_PROBES), np.arange(1, size + 1) ** 2))


@pytree
class IndependentFilter(KalmanFilter):
    """Each coordinate has a filter of its own, so a step's readings are taken in at once."""

    def _first_roots(self) -> Array:
        variances = self.model._prior_covs
        return namespace(variances).where(variances >= 0, variances, np.nan)

    def prepare(self, of_design: Spread, gains: Array, for_many: bool) -> tuple[Spread, Rows]:
        xp, variances = namespace(self, of_design, gains), of_design.roots
        snr = abs_squared(gains) * variances.value
        is_sharp, scales = snr > SHARP_VARIANCE, 1 / xp.sqrt(1 + snr)
        removed = variances.value * xp.where(is_sharp, 1, snr / (1 + snr))
        after = variances.plus(-removed).plus(xp.where(is_sharp, removed / (1 + snr), 0))
        spread = Spread(after, of_design.log_det + xp.log1p(snr).sum(1), *self._with_gains(of_design, gains))
        return spread, Rows(gains, xp.zeros(1, scales.dtype), scales, variances.value * gains.conj() * scales)

    def innovations(self, factors: Rows | Block, means: Total, reading: Array) -> tuple[Total, Array]:
        gains, _, scales, kalman_gains = cast(Rows, factors)
        innovations = (reading - gains * means.value) * scales
        return means.plus(kalman_gains * innovations), innovations

    def reading_with(self, factors: Rows | Block, means: Array, hypothesis: Array, innovations: Array) -> Array:
        gains, _, scales, _ = cast(Rows, factors)
        return innovations / scales[hypothesis] + gains * means[hypothesis]

    def _mmse(self, roots: Array) -> Array:
        return roots.sum(1)

    def _standardised(self, roots: Array, shifts: Array) -> tuple[Array, Array, Array]:
        return safe_divide(roots, self.prior_roots**2), safe_divide(shifts, self.prior_roots), self.prior_roots


def kalman_filter(
    model: GaussianParameters, max_time: int = 1, *, tracks_information: bool = False, on_real_data: bool = False
) -> KalmanFilter:
    return _made(
        model,
        has_traced_priors=not is_concrete(vars(model).get("covs")),
        is_compensated=on_real_data or max_time > LONG_RUN,
        tracks_information=tracks_information,
        on_real_data=on_real_data,
    )


@portable
def _made(
    model: GaussianParameters,
    *,
    has_traced_priors: bool,
    is_compensated: bool,
    tracks_information: bool,
    on_real_data: bool,
) -> KalmanFilter:
    options = {"is_compensated": is_compensated, "tracks_information": tracks_information, "on_real_data": on_real_data}
    return (IndependentFilter if model._H_ndim == 1 else KalmanFilter).of(model, has_traced_priors, **options)
