"""A Gaussian model's fixed sample. Its prepared information is a root of U: a vector if that is diagonal."""

import abc
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import is_concrete, namespace, stop_gradient, to_device, trailing
from sjde_jax._core.compiling import portable
from sjde_jax._core.linalg import abs_squared, adjoint, matmul, psd_root, safe_divide, safe_sqrt, triangle_of
from sjde_jax._core.pytree import replace
from sjde_jax._core.roots import as_root_of, lifted, lifted_vector
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, Scalar
from sjde_jax.models.gaussian.channel import Channel
from sjde_jax.models.gaussian.pair import pair_source
from sjde_jax.models.gaussian.parameters import GaussianParameters
from sjde_jax.models.gaussian.shapes import count_steps
from sjde_jax.models.gaussian.sources import many_source
from sjde_jax.models.gaussian.statistics import GaussianStatistics
from sjde_jax.models.information import Information, SampleLaw
from sjde_jax.models.posteriors import Source
from sjde_jax.models.shapes import shapes_of


class GaussianLaw(SampleLaw):
    model: GaussianParameters

    @property
    @abc.abstractmethod
    def work_per_draw(self) -> float: ...

    @abc.abstractmethod
    def _factor(self, G: Array, noiseless: bool) -> Channel:
        """The channel for z = G signal + noise."""

    def no_statistics(self) -> GaussianStatistics:
        return GaussianStatistics._empty(self.model._signal_origin, self.model._is_diagonal)

    def given_for(self, Hs: ArrayLike | None) -> Array:
        return to_device(self._summed(shapes_of(self.model).as_H("Hs", Hs, count_steps("Hs", Hs))))

    @portable
    def _summed(self, Hs: Array) -> Array:
        return self._squared(self._rows(Hs, len(Hs)))

    def _rows(self, Hs: Gains, count: Scalar) -> Array:
        """The whitened gains of the first `count` steps, one below another. Any axes of `count` are batches."""
        xp, rows = namespace(self, Hs, count), self.model._whitened(self.model._gains(Hs), None)
        count = namespace(count).asarray(count)
        kept = xp.arange(Hs.shape[count.ndim]) < count[..., None]
        rows = xp.where(trailing(kept, rows.ndim - kept.ndim), rows, 0)
        return rows.reshape(*count.shape, -1, rows.shape[-1])

    def _squared(self, rows: Array) -> Array:
        """The information in rows, or in a root given as rows, in the form that users give."""
        return abs_squared(rows).sum(-2) if self.model._is_diagonal else matmul(adjoint(rows), rows)

    def as_given(self, root: Array) -> Array:
        return root * root if self.model._is_diagonal else self._squared(root)

    def prepared(self, information: Information) -> Array:
        if self.model._is_diagonal:
            return safe_sqrt(information)
        return self._as_root_of(information, psd_root(stop_gradient(information), triangular=True))

    def lifted(self, information: Information) -> Array:
        sizes = self.model._signal_sizes()
        if self.model._is_diagonal:
            return lifted_vector(information, sizes)
        return as_root_of(information, lifted(psd_root(stop_gradient(information), triangular=True), sizes), sizes)

    def _as_root_of(self, information: Information, root: Array) -> Array:
        return root if is_concrete(information) else as_root_of(information, root, self.model._signal_sizes())

    def of_steps(self, Hs: Gains, count: Scalar) -> Array:
        rows = self._rows(Hs, count)
        return safe_sqrt(self._squared(rows)) if self.model._is_diagonal else triangle_of(rows)

    def of_repeats(self, H: Gains, count: Scalar, most: int) -> Array:
        return self._scaled(self.of_steps(H[None], 1), count)

    def _scaled(self, information: Information, count: Scalar) -> Array:
        return trailing(safe_sqrt(1.0 * namespace(count).asarray(count)), information.ndim) * information

    def in_statistics(self, stats: GaussianStatistics) -> Array:
        root = stats._reduced(stats._origin)[0]
        if stats._changes is None or is_concrete(stats):
            return root
        if self.model._is_diagonal:
            return root + safe_divide(stats._changes.U, 2 * root)
        return self._as_root_of(stats._changes.U, root)

    def _full_information(self) -> Array:
        """Information that covers every direction that the model can observe."""
        size = len(self.model._signal_origin)
        return np.ones(size) if self.model._is_diagonal else np.eye(size)

    def channel(self, information: Information, noiseless: bool = False) -> Channel:
        channel = self._factor(information / self.model._deviation, noiseless)
        # Over a batch of information, what does not depend on it is repeated.
        batch, shared = channel.mmse.shape[:-1], (channel.means, self.model._centred_pinned)
        means, pinned = jax.tree.map(lambda x: namespace(x).broadcast_to(x, batch + x.shape), shared)
        return replace(channel, means=means, pinned=pinned)

    def source(self, information: Information, means: bool) -> Source:
        channel = self.channel(information).for_draws()
        return pair_source(channel, means) if self.model.num_hypotheses == 2 else many_source(channel, means)

    def limit(self, information: Any | None) -> Source:
        information = self._full_information() if information is None else information
        return many_source(self.channel(information, noiseless=True).for_draws(), True)

    def _sample_z(self, key: Key, hypothesis: Index, centred: Array, information: Information) -> Array:
        """The statistic with unit noise, for a column x measured from the origin."""
        signal = self.model._read(information / self.model._deviation, self.model._signal(hypothesis, centred))
        return (signal + self.model._normals(key, len(signal)))[:, 0]

    def _time_of(self, information: Information) -> Any:
        return 0

    def draw_statistics(self, key: Key, hypothesis: Index, given: Information) -> tuple[Array, GaussianStatistics]:
        model, information, (x_key, noise_key) = self.model, self.prepared(given), jax.random.split(key)
        roots = model._prior_roots(True)
        centred = model._centred_prior(hypothesis, roots, model._normals(x_key, roots.shape[-1]))
        z = self._sample_z(noise_key, hypothesis, centred, information) * model._deviation
        rows, z = (information[None], z[None]) if model._is_diagonal else (information, z)
        return model._origin + centred[:, 0], self.no_statistics()._add(rows, z, self._time_of(information))
