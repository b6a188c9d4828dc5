"""What the Gaussian models share: their statistics, posteriors and draws."""

import abc
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import (
    is_concrete,
    namespace,
    real_dtype,
    rounded,
    stop_gradient,
    to_device,
    to_host,
    trailing,
)
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import abs_squared, adjoint, diagonal, matmul, psd_root, safe_divide, safe_sqrt, triangle_of
from sjde_jax._core.pytree import pytree, replace
from sjde_jax._core.roots import as_root_of, lifted, lifted_vector
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, Scalar
from sjde_jax.models.base import Statistics, Traits, posterior_of
from sjde_jax.models.belief import Evidence, Posterior, Source
from sjde_jax.models.gaussian import noise, steps
from sjde_jax.models.gaussian.changes import with_changes
from sjde_jax.models.gaussian.channel import Channel
from sjde_jax.models.gaussian.forecast import GaussianForecaster
from sjde_jax.models.gaussian.kalman import IndependentFilter, KalmanFilter
from sjde_jax.models.gaussian.pair import pair_source
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.gaussian.scalar import GaussianSum
from sjde_jax.models.gaussian.score import GaussianScore
from sjde_jax.models.gaussian.simulator import GaussianSimulator
from sjde_jax.models.gaussian.sources import many_source
from sjde_jax.models.gaussian.statistics import Changes, GaussianStatistics
from sjde_jax.models.history import Information

LONG_RUN = 2**12  # steps; beyond them, float32 sums need their rounding kept
_FAINT_BLUR = 0.01  # in noise deviations: readings that float32 would round by more are run in double precision
_BLUR = 0.1  # in noise or posterior deviations: more rounding than this gets a warning


@pytree
class GaussianModel(GaussianParameters):
    """Gaussian priors, a linear model, Gaussian noise and the squared error.

    Inside the package its information is a root R of what users give: a vector if `_is_diagonal`, else a triangle.
    """

    def _check_stats(self, stats: Statistics) -> Any:
        blank = self._start(None, 0)
        if type(stats) is not type(blank) or stats._roots.shape != blank._roots.shape:
            raise InputError("stats were not made by a model of this kind and size. Start from model.init().")
        return stats

    def _with_room(self, stats: Statistics, H: Gains) -> Array:
        return stats

    @property
    def _traits(self) -> Traits:
        return Traits(
            work_per_draw=self._work_per_draw(),
            floats_per_belief=self.num_hypotheses * (self.num_params + 2),
            has_exact_posteriors=True,
            has_cheap_draws=True,
            runs_in_numpy=True,
            keeps_steps=False,
            has_floor=True,
            is_complex=self.is_complex,
            has_linear_filter=True,
            H_ndim=self._H_ndim,
            rewrites_H=self.H_shape is not None,
        )

    def _is_stacked(self, design: Array) -> bool:
        return design.ndim > (self._H_ndim if self.H_shape is None else len(self.H_shape))

    # What each model says about itself

    @abc.abstractmethod
    def _work_per_draw(self) -> float: ...

    @abc.abstractmethod
    def _factor(self, G: Array, noiseless: bool) -> Channel:
        """The channel for z = G signal + noise."""

    # Statistics and information

    def init(self) -> GaussianStatistics:  # type: ignore[override]
        """The statistics of no data."""
        return self._start(None, 0)

    def _start(self, H: Gains, capacity: int) -> GaussianStatistics:
        return _blank(self)

    def _blank(self) -> GaussianStatistics:
        return GaussianStatistics._empty(self._signal_origin, self._is_diagonal)

    def _whitened(self, values: Any, observed: Array | None) -> Array:
        """Gains or readings with the missing ones zeroed, and independent noise of size `_deviation`."""
        if self._is_diagonal:
            return values if observed is None else namespace(observed, values).where(observed, values, 0)
        return noise.whiten(self.noise_var, observed, values)

    def _absorb(self, stats: GaussianStatistics, ys: Array, Hs: Gains, count: Scalar) -> GaussianStatistics:
        xp, gains = namespace(self, ys, Hs), self._gains(Hs)
        observed = None if xp is np and not np.isnan(ys).any() else ~xp.isnan(ys)
        if self._is_diagonal:
            gains = xp.broadcast_to(gains, ys.shape)
            rows, residuals = (self._whitened(x, observed) for x in (gains, ys - gains * stats._origin))
            return stats._add(rows, residuals, count)
        gains = xp.broadcast_to(gains, (len(ys), *gains.shape[-2:]))
        rows, residuals = (self._whitened(x, observed) for x in (gains, (ys - matmul(gains, stats._origin))[..., None]))
        return stats._add(rows.reshape(-1, rows.shape[-1]), residuals.reshape(-1), count)

    def _update(self, stats: GaussianStatistics, y: Array, H: Gains) -> GaussianStatistics:
        return self._absorb(stats, y[None], None if H is None else H[None], 1)

    def _gather(self, ys: Any, Hs: Gains, count: Scalar, room: int = 1) -> GaussianStatistics:
        if is_concrete(count):
            ys, Hs = ys[: int(count)], None if Hs is None else Hs[: int(count)]
        return _gather(self, ys, Hs, count)

    def information(self, Hs: Annotated[ArrayLike, "T M N"] | None) -> Array:
        """What `optimal_cost` needs to know of the steps H_1..H_t."""
        Hs = self._check_H("Hs", Hs, steps.count("Hs", Hs))
        return to_device(_summed_information(self, Hs))

    def _rows(self, Hs: Gains, count: Scalar) -> Array:
        """The whitened gains of the first `count` steps, one below another. Any axes of `count` are batches."""
        xp, rows = namespace(self, Hs, count), self._whitened(self._gains(Hs), None)
        count = namespace(count).asarray(count)
        kept = xp.arange(Hs.shape[count.ndim]) < count[..., None]
        rows = xp.where(trailing(kept, rows.ndim - kept.ndim), rows, 0)
        return rows.reshape(*count.shape, -1, rows.shape[-1])

    def _squared(self, rows: Array) -> Array:
        """The information in rows, or in a root given as rows, in the form that users give."""
        return abs_squared(rows).sum(-2) if self._is_diagonal else matmul(adjoint(rows), rows)

    def _given(self, root: Array) -> Array:
        return root * root if self._is_diagonal else self._squared(root)

    def _prepared(self, information: Information) -> Array:
        if self._is_diagonal:
            return safe_sqrt(information)
        return self._as_root_of(information, psd_root(stop_gradient(information), triangular=True))

    def _lifted(self, information: Information) -> Array:
        sizes = self._signal_sizes()
        if self._is_diagonal:
            return lifted_vector(information, sizes)
        return as_root_of(information, lifted(psd_root(stop_gradient(information), triangular=True), sizes), sizes)

    def _as_root_of(self, information: Information, root: Array) -> Array:
        return root if is_concrete(information) else as_root_of(information, root, self._signal_sizes())

    def _information(self, Hs: Gains, count: Scalar) -> Array:
        rows = self._rows(Hs, count)
        return safe_sqrt(self._squared(rows)) if self._is_diagonal else triangle_of(rows)

    def _repeated_information(self, H: Gains, count: Scalar, most: int) -> Array:
        return self._scaled(self._information(H[None], 1), count)

    def _scaled(self, information: Information, count: Scalar) -> Array:
        return trailing(safe_sqrt(1.0 * namespace(count).asarray(count)), information.ndim) * information

    def _information_in(self, stats: GaussianStatistics) -> Array:
        root = stats._reduced(stats._origin)[0]
        if stats._changes is None or is_concrete(stats):
            return root
        if self._is_diagonal:
            return root + safe_divide(stats._changes.U, 2 * root)
        return self._as_root_of(stats._changes.U, root)

    def _full_information(self) -> Array:
        """Information that covers every direction that the model can observe."""
        return np.ones(len(self._signal_origin)) if self._is_diagonal else np.eye(len(self._signal_origin))

    # Posteriors and draws

    def _channel(self, information: Information, noiseless: bool = False) -> Channel:
        channel = self._factor(information / self._deviation, noiseless)
        # Over a batch of information, what does not depend on it is repeated.
        batch, shared = channel.mmse.shape[:-1], (channel.means, self._centred_pinned)
        means, pinned = jax.tree.map(lambda x: namespace(x).broadcast_to(x, batch + x.shape), shared)
        return replace(channel, means=means, pinned=pinned)

    def _filter(self, max_time: int, tracks_information: bool, watches: bool) -> KalmanFilter:
        is_compensated = watches or max_time > LONG_RUN
        options = {"is_compensated": is_compensated, "tracks_information": tracks_information, "watches": watches}
        return _filter(self, has_traced_priors=not is_concrete(vars(self).get("covs")), **options)

    def _simulator(self, filter: Any, most_steps: int) -> GaussianSimulator:
        return GaussianSimulator.of(filter, most_steps > 1)

    def _forecaster(self, options: np.ndarray) -> GaussianForecaster:
        return GaussianForecaster.of(self, options)

    def _score(self) -> GaussianScore:
        return GaussianScore(self)

    def _sum_law(self) -> GaussianSum | None:
        is_scalar = self.num_params == 1 and not self.is_complex and self._H_ndim > 0
        return GaussianSum(self) if is_scalar else None

    def _prior_centres(self) -> np.ndarray:
        model = to_host(self)
        return model._centred_means + model._origin

    def _error_loss(self) -> float:
        return float(abs_squared(to_host(self)._centred_means).sum(1).max())

    def _evidence(self, stats: GaussianStatistics) -> Evidence:
        root, z = stats._reduced(self._signal_origin)
        z = z / self._deviation
        if namespace(z) is jnp:  # compiled code cannot warn, and a wrong answer must not pass
            z = jnp.where(_blur(z) > 10 * _BLUR, jnp.nan, z)
        channel = self._channel(root)
        moments, covs = channel.belief(z), channel.covs
        if stats._changes is not None and not is_concrete(stats):
            U, v = stats._changes.moved(self._signal_origin - stats._origin)
            changes = Changes(U / self._deviation**2, v / self._deviation**2)
            moments, covs = with_changes(moments, channel, root / self._deviation, z, changes)
        return Evidence(moments, channel.pinned, self._origin, covs)

    def _posterior(self, stats: GaussianStatistics) -> Posterior:
        moments, _, origin, covs, *_ = self._evidence(stats)
        return Posterior(moments.means + origin, covs, moments.mmse, moments.log_evidence)

    def infer(self, ys: jax.Array, Hs: Gains, seen: jax.Array) -> Posterior:
        return self.posterior(self.statistics(jnp.where(trailing(seen, ys.ndim - 1), ys, jnp.nan), Hs))

    def _needs_double(self, ys: np.ndarray) -> bool:
        noise_var = np.asarray(self.noise_var)
        deviations = np.sqrt(noise_var.diagonal().real if noise_var.ndim == 2 else noise_var)
        return bool(np.any(np.finfo(np.float32).eps * abs(ys) > _FAINT_BLUR * deviations))

    def _review(self, stats: GaussianStatistics) -> None:
        if not is_concrete(self, stats) or real_dtype() == np.float64:
            return
        posterior = posterior_of(self, stats)
        spreads = np.sqrt(posterior.covs if posterior.covs.ndim == 2 else diagonal(posterior.covs).real)
        was_compiled, deviation = stats._zs.real.dtype == np.float32, np.min(_deviation(self))
        if was_compiled and _blur(np.asarray(stats._zs)) > _BLUR * deviation:
            warn(
                "float32 cannot hold these statistics: the readings are too far from the prior means, compared with "
                "their noise. Subtract their offset, gather them outside jit, or enable jax_enable_x64."
            )
        elif np.any((spreads > 0) & (abs(posterior.means - rounded(posterior.means)) > 5 * _BLUR * spreads)):
            warn(
                "float32 cannot hold this estimate as precisely as the data give it. Subtract its offset, or enable "
                "jax_enable_x64."
            )

    def _source(self, information: Information, means: bool = True) -> Source:
        channel = self._channel(information).for_draws()
        return pair_source(channel, means) if self.num_hypotheses == 2 else many_source(channel, means)

    def _limit_source(self, information: Any | None) -> Source:
        information = self._full_information() if information is None else information
        return many_source(self._channel(information, noiseless=True).for_draws(), True)

    def _centred_prior(self, hypothesis: Index, roots: Array, normals: Array) -> Any:
        """Draws of x as columns, measured from the origin. Roots with two axes are diagonal."""
        spread = roots[hypothesis][:, None] * normals if roots.ndim == 2 else matmul(roots[hypothesis], normals)
        return self._centred_means[hypothesis][:, None] + spread

    def _normals(self, key: Key, size: int) -> Array:
        return jax.random.normal(key, (size, 1), self.means.dtype)

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        roots = self._prior_roots(True)
        return self._origin + self._centred_prior(hypothesis, roots, self._normals(key, roots.shape[-1]))[:, 0]

    def _reading(self, H: Gains) -> Any:
        return jax.ShapeDtypeStruct(self._gains(H).shape[:1], rounded(np.zeros(0, self.means.dtype)).dtype)

    def _read(self, gains: Array, columns: Array) -> Any:
        return gains[..., None] * columns if self._is_diagonal else matmul(gains, columns)

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array:
        return self._observe(key, hypothesis, x, self._check_H("H", H), None)[0]

    def _observe(self, key: Key, hypothesis: Any, x: jax.Array, H: Any, memory: None) -> tuple[jax.Array, None]:
        signal = self._signal(hypothesis, (x - self._origin)[:, None]) + self._signal_origin[:, None]
        return jnp.asarray(noise.add_noise(key, self.noise_var, self._read(self._gains(H), signal)[:, 0])), None

    def _sample_z(self, key: Key, hypothesis: Array, centred: Array, information: Information) -> Array:
        """The statistic with unit noise, for a column x measured from the origin."""
        signal = self._read(information / self._deviation, self._signal(hypothesis, centred))
        return (signal + self._normals(key, len(signal)))[:, 0]

    def _sample_statistics(
        self, key: Key, hypothesis: Array, information: Information
    ) -> tuple[Array, GaussianStatistics]:
        x_key, noise_key = jax.random.split(key)
        roots = self._prior_roots(True)
        centred = self._centred_prior(hypothesis, roots, self._normals(x_key, roots.shape[-1]))
        z = self._sample_z(noise_key, hypothesis, centred, information) * self._deviation
        rows, z = (information[None], z[None]) if self._is_diagonal else (information, z)
        return self._origin + centred[:, 0], self._blank()._add(rows, z, self._time_of(information))

    def _time_of(self, information: Information) -> Any:
        return 0


@portable
def _filter(
    model: GaussianModel, *, has_traced_priors: bool, is_compensated: bool, tracks_information: bool, watches: bool
) -> KalmanFilter:
    kind = IndependentFilter if model._H_ndim == 1 else KalmanFilter
    options = {"is_compensated": is_compensated, "tracks_information": tracks_information, "watches": watches}
    return kind.of(model, has_traced_priors, **options)


_blank = portable(lambda model: model._blank())
_deviation = portable(lambda model: model._deviation)
_summed_information = portable(lambda model, Hs: model._squared(model._rows(Hs, len(Hs))))
_gather = portable(
    lambda model, ys, Hs, count: model._absorb(model._blank(), steps.first(ys, count, np.nan), Hs, count)
)


def _blur(z: Array) -> Array:
    """About how far rounding has moved a statistic that was gathered in JAX's precision."""
    return 4 * np.finfo(real_dtype()).eps * abs(z).max()
