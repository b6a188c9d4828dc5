"""A Gaussian model's statistics, and the posteriors in closed form.

The statistics pool the readings into one, and know nothing of the priors. So they serve any model with the same noise.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace, real_dtype, rounded, take, to_host, trailing
from sjde_jax._core.compiling import portable
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import abs_squared, diagonal, matmul, safe_divide
from sjde_jax._core.types import Array, Gains, Scalar
from sjde_jax.models.gaussian.changes import with_changes
from sjde_jax.models.gaussian.information import GaussianLaw
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.gaussian.statistics import Changes, GaussianStatistics
from sjde_jax.models.information import sample_law_of
from sjde_jax.models.posteriors import Evidence, Posterior
from sjde_jax.models.statistics import Summariser, posterior_of

_FAINT_BLUR = 0.01  # in noise deviations: readings that float32 would round by more are run in double precision
_EXACT = 1e-6  # residuals that are smaller, beside the readings, are only their rounding
_BLUR = 0.1  # in noise or posterior deviations: more rounding than this gets a warning


class GaussianSummariser(Summariser):
    model: GaussianParameters

    @property
    def _law(self) -> GaussianLaw:
        return cast(GaussianLaw, sample_law_of(self.model))

    @portable
    def blank(self, *H: Gains) -> GaussianStatistics:
        return self._law.no_statistics()

    def check(self, stats: GaussianStatistics) -> None:
        blank = self.blank()
        if type(stats) is not type(blank) or stats._roots.shape != blank._roots.shape:
            raise InputError("stats were not made by a model of this kind and size. Start from model.init().")

    @portable
    def after(self, stats: GaussianStatistics, y: Array, H: Gains) -> GaussianStatistics:
        return self._absorb(stats, y[None], None if H is None else H[None], 1)

    def of_record(self, ys: Array, Hs: Gains, count: Scalar, room: int = 1) -> GaussianStatistics:
        if is_concrete(count):
            return self._absorb_all(*take((ys, Hs), slice(int(count))), count)
        is_wanted = trailing(jnp.arange(len(ys)) < count, ys.ndim - 1)
        return self._absorb_all(jnp.where(is_wanted, jnp.asarray(ys), np.nan), Hs, count)

    @portable
    def _absorb_all(self, ys: Array, Hs: Gains, count: Scalar) -> GaussianStatistics:
        return self._absorb(self._law.no_statistics(), ys, Hs, count)

    def _absorb(self, stats: GaussianStatistics, ys: Array, Hs: Gains, count: Scalar) -> GaussianStatistics:
        xp, gains = namespace(self, ys, Hs), self.model._gains(Hs)
        observed = None if xp is np and not np.isnan(ys).any() else ~xp.isnan(ys)
        if self.model._is_diagonal:
            gains = xp.broadcast_to(gains, ys.shape)
            rows, residuals = (self.model._whitened(x, observed) for x in (gains, ys - gains * stats._origin))
            return stats._add(rows, residuals, count)
        gains = xp.broadcast_to(gains, (len(ys), *gains.shape[-2:]))
        rows, residuals = (
            self.model._whitened(x, observed) for x in (gains, (ys - matmul(gains, stats._origin))[..., None])
        )
        return stats._add(rows.reshape(-1, rows.shape[-1]), residuals.reshape(-1), count)

    def evidence(self, stats: GaussianStatistics) -> Evidence:
        root, z = stats._reduced(self.model._signal_origin)
        z = z / self.model._deviation
        if namespace(z) is jnp:  # compiled code cannot warn, and a wrong answer must not pass
            z = jnp.where(_blur(z) > 10 * _BLUR, jnp.nan, z)
        channel = self._law.channel(root)
        moments, covs = channel.belief(z), channel.covs
        if stats._changes is not None and not is_concrete(stats):
            U, v = stats._changes.moved(self.model._signal_origin - stats._origin)
            changes = Changes(U / self.model._deviation**2, v / self.model._deviation**2)
            moments, covs = with_changes(moments, channel, root / self.model._deviation, z, changes)
        return Evidence(moments, channel.pinned, self.model._origin, covs)

    def posterior(self, stats: GaussianStatistics) -> Posterior:
        moments, _, origin, covs, *_ = self.evidence(stats)
        return Posterior(moments.means + origin, covs, moments.mmse, moments.log_evidence)

    def residuals(self, ys: np.ndarray, Hs: Gains) -> np.ndarray:
        """Of least squares, which leaves them white whatever x and the hypothesis are."""
        model, is_seen = to_host(self.model), ~np.isnan(ys)
        gains, ys = model._gains(Hs), np.where(is_seen, ys, 0)
        if model._is_diagonal:
            rows, ys = (model._whitened(x, is_seen) / model._deviation for x in (gains, ys))
            fits = rows * safe_divide((rows.conj() * ys).sum(0), abs_squared(rows).sum(0))
        else:
            rows, ys = (model._whitened(x, is_seen) for x in (gains, ys[..., None]))
            rows, ys = rows.reshape(ys.size, -1), ys[..., 0]
            fits = (rows @ np.linalg.lstsq(rows, ys.ravel())[0]).reshape(ys.shape)
        is_noise = is_seen & (abs(ys - fits).max(0) > _EXACT * abs(ys).max(0))
        return np.where(is_noise, ys - fits, np.nan)

    def needs_double(self, ys: np.ndarray) -> bool:
        noise_var = np.asarray(self.model.noise_var)
        deviations = np.sqrt(noise_var.diagonal().real if noise_var.ndim == 2 else noise_var)
        return bool(np.any(np.finfo(np.float32).eps * abs(ys) > _FAINT_BLUR * deviations))

    def review(self, stats: GaussianStatistics) -> None:
        self.check(stats)
        if not is_concrete(self, stats) or real_dtype() == np.float64:
            return
        posterior = posterior_of(self.model, stats)
        spreads = np.sqrt(posterior.covs if posterior.covs.ndim == 2 else diagonal(posterior.covs).real)
        was_compiled, deviation = stats._zs.real.dtype == np.float32, np.min(to_host(self.model)._deviation)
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


def _blur(z: Array) -> Array:
    """About how far rounding has moved a statistic that was gathered in JAX's precision."""
    return 4 * np.finfo(real_dtype()).eps * abs(z).max()
