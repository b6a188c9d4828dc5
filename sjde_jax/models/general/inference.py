"""A general model's posteriors from its steps: on the nodes of quadrature, or by particles."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.arrays import any_in_batch, is_concrete, select
from sjde_jax._core.derivatives import refusing_derivatives
from sjde_jax._core.linalg import matmul
from sjde_jax._core.paths import path_by_path
from sjde_jax._core.pytree import replace
from sjde_jax.models.general import diagnostics
from sjde_jax.models.general.losses import ParticlePosteriors
from sjde_jax.models.general.parameters import GeneralParameters
from sjde_jax.models.general.particles import Particles, sample_posterior
from sjde_jax.models.general.priors import OneOf
from sjde_jax.models.general.quadrature import Grid
from sjde_jax.models.history import GeneralStatistics, HistorySummariser
from sjde_jax.models.loss import squared_error
from sjde_jax.models.posteriors import Evidence, Moments, Posterior, Posteriors
from sjde_jax.models.statistics import posterior_of
from sjde_jax.models.steps import Steps
from sjde_jax.models.variants import SAMPLED

_OUTLIER_LOG_LIKELIHOOD, _OUTLIER_PER_READING = 200, 8  # what 20 deviations and four times the noise would cost
_PER_DIMENSION = 1e3  # log odds that stand in for an atom's infinite density
_COLLAPSED = 0.98  # of a posterior on one node


class GeneralSummariser(HistorySummariser):
    model: GeneralParameters

    def _inferred(self, stats: GeneralStatistics) -> tuple[Posterior, Array]:
        """With equally weighted particles [J, N, P], for the losses that need more than moments."""
        own = [] if stats._ys is None else self.model._closed_over(stats._steps.example)
        message = (
            "A GeneralModel's posterior has no gradient. Differentiate its cost in H, or a plan's mean_time, or use a "
            "Gaussian model."
        )
        ys, steps = refusing_derivatives(message, (stats._ys, stats._steps), own)
        log_likelihood = functools.partial(self.model._observation.log_likelihood, ys, steps)
        if self.model._resolution == SAMPLED or not self.model._grids.exist:
            return self._sampled(log_likelihood)
        grid, values = self.model._grid, log_likelihood(jnp.asarray(self.model._grid.x, float))
        log_evidence, means, mmse = grid.moments(values)
        posterior = Posterior(means, grid.covariances(values, means), mmse, log_evidence, jnp.full(len(mmse), jnp.inf))
        if self.model._has_fixed_nodes:
            return replace(posterior, effective_sample_size=_sizes_on(grid, values)), self._quantiles(values)
        found, is_finite = (posterior, self._quantiles(values)), jnp.isfinite(log_evidence.max())
        is_resolved = is_finite & (grid.resolves(values) | ~diagnostics.contends(log_evidence)).all()
        sampled = lax.cond(any_in_batch(~is_resolved), lambda: self._sampled(log_likelihood), lambda: found)
        return select(is_resolved, found, sampled)

    def _sampled(self, log_likelihood: Callable[[Array], Array]) -> tuple[Posterior, Array]:
        self.model._grids.review()

        def under(hypothesis: Array) -> Particles:
            key, prior = jax.random.fold_in(self.model._key, hypothesis), OneOf(self.model._priors, hypothesis)
            return sample_posterior(key, prior, log_likelihood, self.model.num_particles, self.model.num_moves)

        x, log_evidence, effective_size = lax.map(under, jnp.arange(self.model.num_hypotheses))
        moments = _moments(x, log_evidence)
        centred = x - moments.means[..., None]
        covs = matmul(centred, centred.swapaxes(1, 2)) / self.model.num_particles
        return Posterior(moments.means, covs, moments.mmse, log_evidence, effective_size), x

    def _quantiles(self, log_likelihood: Array) -> Array:
        """The nodes' posteriors as particles."""
        probs = (jnp.arange(self.model._cloud_size) + 0.5) / self.model._cloud_size
        return jnp.stack(
            [self.model._grid.quantiles(log_likelihood, j, probs) for j in range(self.model.num_hypotheses)]
        )

    def posterior(self, stats: GeneralStatistics) -> Posterior:
        return self._inferred(stats)[0]

    def _posteriors(self, moments: Moments, particles: Array) -> Posteriors:
        # A hypothesis that the data rule out keeps a finite weight, so that every mixture of posteriors exists.
        top = moments.log_evidence.max(0)
        log_evidence = jnp.where(jnp.isfinite(top), jnp.maximum(moments.log_evidence - top, -1e20), jnp.nan)
        if self.model._loss is squared_error:
            return moments._replace(log_evidence=log_evidence)
        return ParticlePosteriors(log_evidence, particles, self.model._loss)

    def on_nodes(self, log_likelihood: Array) -> Posteriors:
        """For log likelihoods [K, paths]."""
        return self._posteriors(self.model._grid.moments(log_likelihood), path_by_path(self._quantiles, log_likelihood))

    def evidence(self, stats: GeneralStatistics) -> Evidence:
        found, x = self._inferred(stats)
        size = diagnostics.contending_size(found.log_evidence, jnp.asarray(found.effective_sample_size))
        posteriors = self._posteriors(Moments(found.log_evidence, found.means, found.mmse), x)
        return Evidence(
            posteriors, self.model._pinned, jnp.zeros(self.model.num_params), size, self._has_outlier(stats, x)
        )

    def _has_outlier(self, stats: GeneralStatistics, particles: Array) -> Array:
        if stats._ys is None:
            return jnp.asarray(False)
        columns = particles.swapaxes(0, 1).reshape(self.model.num_params, -1)
        shortfall = self.model._observation.worst_shortfall(
            self.model._key, *lax.stop_gradient((stats._ys, stats._steps, columns))
        )
        return is_outlier(shortfall, stats._ys[0])

    def revealed(self, x: Array) -> Posteriors:
        """The posteriors once x itself is known."""
        log_densities = jnp.stack([prior.log_prob(x) for prior in self.model._priors])
        dimensions = jnp.stack([prior.dimension(jax.random.key(0)) for prior in self.model._priors])
        excess = dimensions - jnp.where(log_densities > -jnp.inf, dimensions, len(x)).min()
        particles = jnp.broadcast_to(x[None, :, None], (self.model.num_hypotheses, len(x), 1))
        return self._posteriors(_moments(particles, log_densities - _PER_DIMENSION * excess), particles)

    def floats_per_posterior(self, steps: Steps) -> int:
        per_step = self.model._observation.reading(steps.at(0)).size
        sampled = self.model.num_particles * (
            (8 + self.model.num_hypotheses) * self.model.num_params + 16 + 2 * per_step
        )
        on_nodes = (
            0
            if self.model._resolution == SAMPLED or not self.model._grids.exist
            else 4 * len(self.model._grid.log_weights)
        )
        return (0 if self.model._has_fixed_nodes else sampled) + on_nodes + 2 * steps.capacity * per_step

    def review(self, stats: GeneralStatistics) -> None:
        self.check(stats)
        if (
            is_concrete(self, stats)
            and stats.time.ndim == 0
            and is_concrete(posterior := posterior_of(self.model, stats))
        ):
            diagnostics.review_posterior(posterior, self.model._has_fixed_nodes)


def is_outlier(shortfall: Array, y: Array) -> Array:
    return shortfall > _OUTLIER_LOG_LIKELIHOOD + _OUTLIER_PER_READING * y.size


def _sizes_on(grid: Grid, log_likelihood: Array) -> Array:
    """In place of effective sample sizes: 1 where a posterior with a density has all but collapsed onto one node."""
    totals = jnp.stack([grid.weights(log_likelihood, j)[0].sum() for j in range(len(grid.parts))])
    return jnp.where(grid.resolves(log_likelihood) | (_COLLAPSED * totals > 1), jnp.inf, 1)


def _moments(particles: Array, log_evidence: Array) -> Moments:
    shifts = particles - particles[..., :1]  # exact for a point mass
    return Moments(log_evidence, particles[..., 0] + shifts.mean(2), shifts.var(2).sum(1))
