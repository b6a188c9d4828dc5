"""Theorem 1 in general: any prior, any observation model, any loss."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from sjde_jax._core import checks
from sjde_jax._core.arrays import any_in_batch, is_concrete, rounded, select, to_device, trailing
from sjde_jax._core.closures import frozen, hoisted, values_of
from sjde_jax._core.derivatives import refusing_derivatives, traced_leaves
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import matmul
from sjde_jax._core.paths import path_by_path
from sjde_jax._core.pytree import Opaque, assign, pytree, replace, static
from sjde_jax._core.seeds import ANY_KEY
from sjde_jax._core.types import ArrayLike, Distribution, Gains, Index, PyTree
from sjde_jax.models.base import (
    SAMPLED,
    Model,
    Traits,
    as_fixed_estimates,
    check_hypothesis_count,
    posterior_of,
    squared_error,
)
from sjde_jax.models.belief import Evidence, Moments, Pinned, Posterior, Posteriors
from sjde_jax.models.filtering import Filter
from sjde_jax.models.forecast import Forecaster
from sjde_jax.models.general import diagnostics
from sjde_jax.models.general.filtering import NodeFilter
from sjde_jax.models.general.forecast import NodeForecaster
from sjde_jax.models.general.losses import LOSSES, ParticlePosteriors
from sjde_jax.models.general.observation import Observation, additive_noise
from sjde_jax.models.general.particles import Particles, sample_posterior
from sjde_jax.models.general.priors import OneOf, Prior
from sjde_jax.models.general.quadrature import MOST_PARAMETERS, NUM_LEVELS, USUAL_LEVEL, Grid, Grids
from sjde_jax.models.general.resolution import least_level
from sjde_jax.models.general.score import GeneralScore
from sjde_jax.models.history import MAX_STEPS, GeneralStatistics, Information, Steps
from sjde_jax.models.nested import NestedSource

_OUTLIER_LOG_LIKELIHOOD, _OUTLIER_PER_READING = 200, 8  # what 20 deviations and four times the noise would cost
_PER_DIMENSION = 1e3  # log odds that stand in for an atom's infinite density
_COLLAPSED = 0.98  # of a posterior on one node
# A loss other than the squared error is averaged over quantiles. Evenly spread ones do the work of many more random
# particles, but each lies on a node, so the nodes must be closer than a mean needs them.
_QUANTILES, _FINER_LEVELS = {1: 32, 2: 128}, 3


class _Default(int):
    """Tells a number that was not given from the same number given."""


_DEFAULT_PARTICLES = _Default(256)


@pytree
class GeneralModel(Model):
    """Any model that can be simulated and has a likelihood. Its information is H_1..H_t stacked, or t if H is None.

    With one or two parameters the posteriors come from quadrature over each prior, unless `num_particles` is given.
    Otherwise, and wherever a posterior is too narrow for the nodes, they are sampled with random numbers fixed by
    `seed`. So the rule is a function of the data. The cost scores that very rule against the true x: a rough posterior
    overstates it, and never causes an early stop. It is differentiable in the weights and in H.

    Args:
        priors: one per hypothesis, each with `sample(key, sample_shape)` and `log_prob(x)`.
        observe: (key, x, H) -> y, one step for x of shape [N].
        log_likelihood: (y, x, H) -> a scalar, for one step. For a gradient in H, keep the terms that depend on H.
        loss: "squared", "absolute", or a differentiable (estimate, x) -> a scalar of at least 0.
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        memory: for noise that is correlated in time. Both functions then take a last argument, `past`, whose `ys` and
            `Hs` hold this many steps, newest first; only the first `past.count` of them exist.
        num_particles: per hypothesis. Giving it turns quadrature off.
        num_moves: Metropolis moves after each resampling.
        max_steps: how many steps `update` has room for.
        seed: of the particles' random numbers.
        H_shape: the shape of one step's H. It tells a stacked design from one H for every step, where the functions
            would accept the array as either.

    Raises:
        InputError: if a prior lacks `sample` or `log_prob`, if the priors differ in size, or if a loss is no scalar.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> def observe(key, x, H):
        ...     return x[0] + jax.random.laplace(key)
        >>> def log_likelihood(y, x, H):
        ...     return -abs(y - x[0])
        >>> model = sj.GeneralModel([sj.PointMass(0.0), sj.PointMass(1.0)], observe, log_likelihood)
        >>> print(np.diff(model.posterior(model.statistics([1.5, 2.0])).log_evidence).round(3))
        [2.]
    """

    _pinned: Pinned | None
    _parts: Opaque = static()  # the priors, the observation, the loss and the grids
    _level: int | None = static()  # of fixed nodes; SAMPLED; or None for nodes, with particles where they fail
    num_particles: int = static()
    num_moves: int = static()
    max_steps: int = static()
    seed: int = static()
    H_shape: tuple[int, ...] | None = static()

    def __init__(
        self,
        priors: Sequence[Distribution],
        observe: Callable[..., Array],
        log_likelihood: Callable[..., Array],
        loss: str | Callable[[Array, Array], Array] = "squared",
        fixed_estimates: Mapping[int, ArrayLike] | None = None,
        *,
        memory: int = 0,
        num_particles: int = _DEFAULT_PARTICLES,
        num_moves: int = 4,
        max_steps: int = 1024,
        seed: int = 0,
        H_shape: Sequence[int] | None = None,
    ) -> None:
        checks.as_instance("priors", priors, Sequence, "a list with one prior per hypothesis")
        check_hypothesis_count("priors", len(priors))
        wrapped = [Prior(f"priors[{j}]", prior) for j, prior in enumerate(priors)]
        sizes = [prior.size for prior in wrapped]
        if len(set(sizes)) > 1:
            raise InputError(f"The priors have {sizes} parameters. Give them all the same number.")
        observation = Observation(
            observe, log_likelihood, checks.as_count("memory", memory, least=0, most=1024), sizes[0]
        )
        fixed = as_fixed_estimates(fixed_estimates, len(priors), sizes[0])
        assign(
            self,
            _pinned=to_device(fixed),
            _parts=Opaque((wrapped, observation, _as_loss(loss, sizes[0]), Grids(wrapped))),
            _level=None if isinstance(num_particles, _Default) and sizes[0] <= MOST_PARAMETERS else SAMPLED,
            num_particles=int(checks.as_count("num_particles", num_particles, least=4, most=2**22)),
            num_moves=checks.as_count("num_moves", num_moves, most=1000),
            max_steps=checks.as_count("max_steps", max_steps, most=MAX_STEPS),
            seed=checks.as_count("seed", seed, least=0),
            H_shape=None if H_shape is None else tuple(checks.as_count("H_shape", n) for n in np.ravel(H_shape)),
        )

    @classmethod
    def from_function(
        cls,
        priors: Sequence[Distribution],
        f: Callable[[Array, Array], Array],
        noise: Distribution,
        *,
        ar: ArrayLike = (),
        **options: Any,
    ) -> "GeneralModel":
        """The model y_t = f(x, H_t) + w_t, with w_t = sum_k ar[k] w_(t-1-k) + e_t from rest, and e_t ~ `noise`.

        `noise` is a distribution like a prior, over one reading or all of a step's. `options` go to the constructor.
        """
        coefficients = checks.as_numbers("ar", ar).reshape(-1).tolist()
        return cls(priors, *additive_noise(f, noise, coefficients), memory=len(coefficients), **options)

    @property
    def _priors(self) -> list[Prior]:
        return self._parts.value[0]

    @property
    def _observation(self) -> Observation:
        return self._parts.value[1]

    @property
    def _loss(self) -> Callable[[Array, Array], Array]:
        return self._parts.value[2]

    @property
    def _grids(self) -> Grids:
        return self._parts.value[3]

    @property
    def _grid(self) -> Grid:
        return self._grids.at(USUAL_LEVEL if self._level is None else self._level)

    @property
    def _has_fixed_nodes(self) -> bool:
        return self._level not in (None, SAMPLED)

    @property
    def _cloud_size(self) -> int:
        return _QUANTILES[self.num_params] if self._has_fixed_nodes else self.num_particles

    def _level_for(self, information: Callable[[], Information]) -> int | None:
        if self._level is not None:
            return None
        if self._grids.exist and (level := least_level(self, information())) is not None:
            return level if self._loss is squared_error else min(level + _FINER_LEVELS, NUM_LEVELS - 1)
        cause = "do not resolve the posteriors at max_time" if self._grids.exist else "cannot be laid over these priors"
        warn(
            f"The nodes of quadrature {cause}, so this plan samples its posteriors. That is slow, takes more steps, "
            "and gives no lower bound. Lower max_time, or narrow the priors and their tails. Give num_particles to "
            "choose sampling yourself."
        )
        return SAMPLED

    def _at_level(self, level: int) -> "GeneralModel":
        if level != SAMPLED and (self._level == SAMPLED or not self._grids.exist):
            raise InputError(
                "This plan was made by quadrature, and this model samples. Give the model it was made for."
            )
        return replace(self, _level=level)

    @property
    def num_hypotheses(self) -> int:
        return len(self._priors)

    @property
    def num_params(self) -> int:
        return self._priors[0].size

    @property
    def _skips_steps(self) -> bool:  # type: ignore[override]
        return not self._observation._memory

    def sample_prior(self, key: Array, hypothesis: Index) -> Array:
        return OneOf(self._priors, jnp.asarray(hypothesis)).sample(key, 1)[0]

    def sample_reading(self, key: Array, hypothesis: Index, x: Array, H: Gains) -> Array:
        return self._observe(key, hypothesis, x, H, self._blank_memory(H))[0]

    def infer(self, ys: Array, Hs: Gains, seen: Array) -> Posterior:
        return self.posterior(self.statistics(jnp.where(trailing(seen, ys.ndim - 1), ys, jnp.nan), Hs))

    @property
    def _key(self) -> Array:
        """The same whatever JAX's default generator is, since the rule must not change with it."""
        return jax.random.key(self.seed, impl="threefry2x32")

    def _inferred(self, stats: GeneralStatistics) -> tuple[Posterior, Array]:
        """With equally weighted particles [J, N, P], for the losses that need more than moments."""
        own = [] if stats._ys is None else self._closed_over(stats._steps.example)
        message = (
            "A GeneralModel's posterior has no gradient. Differentiate its cost in H, or a plan's mean_time, or use a "
            "Gaussian model."
        )
        ys, steps = refusing_derivatives(message, (stats._ys, stats._steps), own)
        log_likelihood = functools.partial(self._observation.log_likelihood, ys, steps)
        if self._level == SAMPLED or not self._grids.exist:
            return self._sampled(log_likelihood)
        grid, values = self._grid, log_likelihood(jnp.asarray(self._grid.x, float))
        log_evidence, means, mmse = grid.moments(values)
        posterior = Posterior(means, grid.covariances(values, means), mmse, log_evidence, jnp.full(len(mmse), jnp.inf))
        if self._has_fixed_nodes:
            return replace(posterior, effective_sample_size=_sizes_on(grid, values)), self._quantiles(values)
        found, is_finite = (posterior, self._quantiles(values)), jnp.isfinite(log_evidence.max())
        is_resolved = is_finite & (grid.resolves(values) | ~diagnostics.contends(log_evidence)).all()
        sampled = lax.cond(any_in_batch(~is_resolved), lambda: self._sampled(log_likelihood), lambda: found)
        return select(is_resolved, found, sampled)

    def _sampled(self, log_likelihood: Callable[[Array], Array]) -> tuple[Posterior, Array]:
        def under(hypothesis: Array) -> Particles:
            key, prior = jax.random.fold_in(self._key, hypothesis), OneOf(self._priors, hypothesis)
            return sample_posterior(key, prior, log_likelihood, self.num_particles, self.num_moves)

        x, log_evidence, effective_size = lax.map(under, jnp.arange(self.num_hypotheses))
        moments = _moments(x, log_evidence)
        centred = x - moments.means[..., None]
        covs = matmul(centred, centred.swapaxes(1, 2)) / self.num_particles
        return Posterior(moments.means, covs, moments.mmse, log_evidence, effective_size), x

    def _quantiles(self, log_likelihood: Array) -> Array:
        """The nodes' posteriors as particles."""
        levels = (jnp.arange(self._cloud_size) + 0.5) / self._cloud_size
        return jnp.stack([self._grid.quantiles(log_likelihood, j, levels) for j in range(self.num_hypotheses)])

    def _posterior(self, stats: GeneralStatistics) -> Posterior:
        return self._inferred(stats)[0]

    def _posteriors(self, moments: Moments, particles: Array) -> Posteriors:
        # A hypothesis that the data rule out keeps a finite weight, so that every mixture of posteriors exists.
        top = moments.log_evidence.max(0)
        log_evidence = jnp.where(jnp.isfinite(top), jnp.maximum(moments.log_evidence - top, -1e20), jnp.nan)
        if self._loss is squared_error:
            return moments._replace(log_evidence=log_evidence)
        return ParticlePosteriors(log_evidence, particles, self._loss)

    def _on_nodes(self, log_likelihood: Array) -> Posteriors:
        """For log likelihoods [K, paths]."""
        return self._posteriors(self._grid.moments(log_likelihood), path_by_path(self._quantiles, log_likelihood))

    def _evidence(self, stats: GeneralStatistics) -> Evidence:
        found, x = self._inferred(stats)
        size = diagnostics.contending_size(found.log_evidence, jnp.asarray(found.effective_sample_size))
        posteriors = self._posteriors(Moments(found.log_evidence, found.means, found.mmse), x)
        return Evidence(posteriors, self._pinned, jnp.zeros(self.num_params), size, self._has_outlier(stats, x))

    def _has_outlier(self, stats: GeneralStatistics, particles: Array) -> Array:
        if stats._ys is None:
            return jnp.asarray(False)
        columns = particles.swapaxes(0, 1).reshape(self.num_params, -1)
        shortfall = self._observation.worst_shortfall(self._key, *lax.stop_gradient((stats._ys, stats._steps, columns)))
        return self._is_outlier(shortfall, stats._ys[0])

    def _is_outlier(self, shortfall: Array, y: Array) -> Array:
        return shortfall > _OUTLIER_LOG_LIKELIHOOD + _OUTLIER_PER_READING * y.size

    def _filter(self, max_time: int, tracks_information: bool, watches: bool) -> Filter:
        if self._has_fixed_nodes and not tracks_information:
            return NodeFilter(self, 0, watches)
        return super()._filter(max_time, tracks_information, watches)

    def _revealed(self, x: Array) -> Posteriors:
        """The posteriors once x itself is known."""
        log_densities = jnp.stack([prior.log_prob(x) for prior in self._priors])
        dimensions = jnp.stack([prior.dimension(jax.random.key(0)) for prior in self._priors])
        excess = dimensions - jnp.where(log_densities > -jnp.inf, dimensions, len(x)).min()
        particles = jnp.broadcast_to(x[None, :, None], (self.num_hypotheses, len(x), 1))
        return self._posteriors(_moments(particles, log_densities - _PER_DIMENSION * excess), particles)

    def _limit_source(self, information: Information) -> NestedSource:
        return NestedSource(self, None)

    def _reading(self, H: Gains) -> Any:
        return self._observation.reading(H)

    def _observe(self, key: Array, hypothesis: Any, x: Array, H: Any, memory: Any) -> tuple[Array, Any]:
        return self._observation.observe(key, x, H, memory)

    def _blank_memory(self, H: Gains) -> Any:
        return self._observation.blank_past(H)

    def _likelihood_ratio(self, ys: Array, steps: Steps, x: Array) -> Array:
        return self._observation.likelihood_ratio(ys, steps, x)

    def _closed_over(self, H: Gains) -> list[PyTree]:
        priors, observation, loss, _ = self._parts.value

        def everything(key: Array, H: Gains) -> PyTree:
            x, past = self.sample_prior(key, 0), self._blank_memory(H)
            log_likelihood = observation.of_step(observation.observe(key, x, H, past)[0], H, past, x)
            return log_likelihood, [prior.log_prob(x) for prior in priors], loss(x, x)

        return traced_leaves(hoisted(Partial(everything), ANY_KEY, H))

    def _held(self, H: Gains) -> "GeneralModel":
        priors, observation, loss, _ = self._parts.value
        if not self._closed_over(rounded(H)):
            return values_of(self)
        loss = loss if loss in LOSSES.values() else frozen(loss)
        priors = [prior.frozen() for prior in priors]
        return replace(values_of(self), _parts=Opaque((priors, observation.frozen(), loss, Grids(priors))))

    def _forecaster(self, options: np.ndarray) -> Forecaster:
        return NodeForecaster.of(self, options) if self._has_fixed_nodes else super()._forecaster(options)

    def _score(self) -> GeneralScore:
        return GeneralScore(self)

    def _fingerprint(self) -> Any:
        draws = [prior.sample(jax.random.key(0), 2) for prior in self._priors]
        return draws, self._loss(draws[0][0], draws[1][1]), self.num_particles, self.num_moves, self.seed

    @property
    def _traits(self) -> Traits:
        count, is_squared = self.num_hypotheses, self._loss is squared_error
        work = 2**14 * count**2 * self.num_particles * self.num_moves
        # Another loss is averaged over particles even so, and they are too many to keep for millions of paths.
        is_exact = self._has_fixed_nodes and is_squared
        return Traits(
            work_per_draw=2**12 * count * len(self._grid.log_weights) if is_exact else work,
            has_exact_posteriors=is_exact,
            has_cheap_draws=is_exact,
            floats_per_belief=count * (self.num_params * (1 if is_squared else self._cloud_size) + 2),
            has_squared_loss=is_squared,
            has_floor=True,
            seed=self.seed,
        )

    def _trace_step(self, H: Gains) -> bool:
        stats = self._start(H, 1)
        jax.eval_shape(self._observation.log_likelihood, stats._ys, stats._steps, jnp.zeros((self.num_params, 1)))
        return True

    def _floats_per_posterior(self, steps: Steps) -> int:
        per_step = self._reading(steps.at(0)).size
        sampled = self.num_particles * ((8 + self.num_hypotheses) * self.num_params + 16 + 2 * per_step)
        on_nodes = 0 if self._level == SAMPLED or not self._grids.exist else 4 * len(self._grid.log_weights)
        return (0 if self._has_fixed_nodes else sampled) + on_nodes + 2 * steps.capacity * per_step

    def _review(self, stats: GeneralStatistics) -> None:
        if is_concrete(self, stats) and stats.time.ndim == 0 and is_concrete(posterior := posterior_of(self, stats)):
            diagnostics.review_posterior(posterior, self._has_fixed_nodes)


def _sizes_on(grid: Grid, log_likelihood: Array) -> Array:
    """In place of effective sample sizes: 1 where a posterior with a density has all but collapsed onto one node."""
    totals = jnp.stack([grid.weights(log_likelihood, j)[0].sum() for j in range(len(grid.parts))])
    return jnp.where(grid.resolves(log_likelihood) | (_COLLAPSED * totals > 1), jnp.inf, 1)


def _moments(particles: Array, log_evidence: Array) -> Moments:
    shifts = particles - particles[..., :1]  # exact for a point mass
    return Moments(log_evidence, particles[..., 0] + shifts.mean(2), shifts.var(2).sum(1))


def _as_loss(loss: Any, size: int) -> Callable[[Array, Array], Array]:
    if not callable(loss):
        return LOSSES[checks.as_choice("loss", loss, tuple(LOSSES))]
    shape = jax.eval_shape(loss, jnp.zeros(size), jnp.zeros(size)).shape
    if shape not in ((), (1,)):
        raise InputError(f"loss(estimate, x) has shape {shape}, but must be a scalar. Sum it over the parameters.")
    return lambda estimate, x: jnp.reshape(loss(estimate, x), ())
