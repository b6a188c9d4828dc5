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
from sjde_jax._core.arrays import is_concrete, rounded, to_device, trailing
from sjde_jax._core.closures import frozen, hoisted, values_of
from sjde_jax._core.derivatives import refusing_derivatives, traced_leaves
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import matmul
from sjde_jax._core.pytree import Opaque, assign, pytree, replace, static
from sjde_jax._core.seeds import ANY_KEY
from sjde_jax._core.types import ArrayLike, Gains, PyTree
from sjde_jax.models.base import Model, Traits, as_fixed_estimates, check_hypothesis_count, posterior_of, squared_error
from sjde_jax.models.belief import Evidence, Moments, Pinned, Posterior, Posteriors
from sjde_jax.models.general import diagnostics
from sjde_jax.models.general.losses import LOSSES, ParticlePosteriors
from sjde_jax.models.general.observation import Observation, additive_noise
from sjde_jax.models.general.particles import Particles, sample_posterior
from sjde_jax.models.general.priors import OneOf, Prior
from sjde_jax.models.general.score import GeneralScore
from sjde_jax.models.history import MAX_STEPS, GeneralStatistics, Information, Steps
from sjde_jax.models.nested import NestedSource

_OUTLIER_LOG_LIKELIHOOD, _OUTLIER_PER_READING = 200, 8  # what 20 deviations and four times the noise would cost
_PER_DIMENSION = 1e3  # log odds that stand in for an atom's infinite density


@pytree
class GeneralModel(Model):
    """Any model that can be simulated and has a likelihood. Its information is H_1..H_t stacked, or t if H is None.

    Posteriors are sampled with random numbers fixed by `seed`, so the rule is a function of the data. The cost scores
    that very rule against the true x: too few particles overstate it, and never cause an early stop. It is
    differentiable in the weights and in H.

    Args:
        priors: one per hypothesis, each with `sample(key, sample_shape)` and `log_prob(x)`.
        observe: (key, x, H) -> y, one step for x of shape [N].
        log_likelihood: (y, x, H) -> a scalar, for one step. For a gradient in H, keep the terms that depend on H.
        loss: "squared", "absolute", or a differentiable (estimate, x) -> a scalar of at least 0.
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        memory: for noise that is correlated in time. Both functions then take a last argument, `past`, whose `ys` and
            `Hs` hold this many steps, newest first; only the first `past.count` of them exist.
        num_particles: per hypothesis.
        num_moves: Metropolis moves after each resampling.
        max_steps: how many steps `update` has room for.
        seed: of the particles' random numbers.
        H_shape: the shape of one step's H. It tells a stacked design from one H for every step, where the functions
            would accept the array as either.
    """

    _pinned: Pinned | None
    _parts: Opaque = static()  # the priors, the observation and the loss
    num_particles: int = static()
    num_moves: int = static()
    max_steps: int = static()
    seed: int = static()
    H_shape: tuple[int, ...] | None = static()

    def __init__(
        self,
        priors: Sequence[Any],
        observe: Callable[..., Any],
        log_likelihood: Callable[..., Any],
        loss: str | Callable[[Array, Array], Any] = "squared",
        fixed_estimates: Mapping[int, ArrayLike] | None = None,
        *,
        memory: int = 0,
        num_particles: int = 256,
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
            _parts=Opaque((wrapped, observation, _as_loss(loss, sizes[0]))),
            num_particles=checks.as_count("num_particles", num_particles, least=4, most=2**22),
            num_moves=checks.as_count("num_moves", num_moves, most=1000),
            max_steps=checks.as_count("max_steps", max_steps, most=MAX_STEPS),
            seed=checks.as_count("seed", seed, least=0),
            H_shape=None if H_shape is None else tuple(checks.as_count("H_shape", n) for n in np.ravel(H_shape)),
        )

    @classmethod
    def from_function(
        cls, priors: Sequence[Any], f: Callable[[Array, Any], Any], noise: Any, *, ar: ArrayLike = (), **options: Any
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
    def num_hypotheses(self) -> int:
        return len(self._priors)

    @property
    def num_params(self) -> int:
        return self._priors[0].size

    @property
    def _skips_steps(self) -> bool:  # type: ignore[override]
        return not self._observation._memory

    def sample_prior(self, key: Array, hypothesis: Any) -> Array:
        return OneOf(self._priors, hypothesis).sample(key, 1)[0]

    def sample_reading(self, key: Array, hypothesis: Any, x: Array, H: Any) -> Array:
        return self._observe(key, hypothesis, x, H, self._blank_memory(H))[0]

    def infer(self, ys: Array, Hs: Gains, seen: Array) -> Posterior:
        return self.posterior(self.statistics(jnp.where(trailing(seen, ys.ndim - 1), ys, jnp.nan), Hs))

    @property
    def _key(self) -> Array:
        """The same whatever JAX's default generator is, since the rule must not change with it."""
        return jax.random.key(self.seed, impl="threefry2x32")

    def _particles(self, stats: GeneralStatistics) -> Particles:
        """Under each hypothesis, on the first axis."""
        own = [] if stats._ys is None else self._closed_over(stats._steps.example)
        message = (
            "A GeneralModel's posterior is sampled, and has no gradient. Differentiate its cost in H, or a plan's "
            "mean_time, or use a Gaussian model."
        )
        ys, steps = refusing_derivatives(message, (stats._ys, stats._steps), own)
        log_likelihood = functools.partial(self._observation.log_likelihood, ys, steps)

        def under(hypothesis: Array) -> Particles:
            key, prior = jax.random.fold_in(self._key, hypothesis), OneOf(self._priors, hypothesis)
            return sample_posterior(key, prior, log_likelihood, self.num_particles, self.num_moves)

        return lax.map(under, jnp.arange(self.num_hypotheses))

    def _posterior(self, stats: GeneralStatistics) -> Posterior:
        x, log_evidence, effective_size = self._particles(stats)
        moments = _moments(x, log_evidence)
        centred = x - moments.means[..., None]
        covs = matmul(centred, centred.swapaxes(1, 2)) / self.num_particles
        return Posterior(moments.means, covs, moments.mmse, log_evidence, effective_size)

    def _posteriors(self, particles: Array, log_evidence: Array) -> Posteriors:
        # A hypothesis that the data rule out keeps a finite weight, so that every mixture of posteriors exists.
        top = log_evidence.max()
        log_evidence = jnp.where(jnp.isfinite(top), jnp.maximum(log_evidence - top, -1e20), jnp.nan)
        if self._loss is squared_error:
            return _moments(particles, log_evidence)
        return ParticlePosteriors(log_evidence, particles, self._loss)

    def _evidence(self, stats: GeneralStatistics) -> Evidence:
        x, log_evidence, sizes = self._particles(stats)
        size = diagnostics.contending_size(log_evidence, sizes)
        posteriors = self._posteriors(x, log_evidence)
        return Evidence(posteriors, self._pinned, jnp.zeros(self.num_params), size, self._has_outlier(stats, x))

    def _has_outlier(self, stats: GeneralStatistics, particles: Array) -> Array:
        if stats._ys is None:
            return jnp.asarray(False)
        columns = particles.swapaxes(0, 1).reshape(self.num_params, -1)
        shortfall = self._observation.worst_shortfall(self._key, *lax.stop_gradient((stats._ys, stats._steps, columns)))
        return shortfall > _OUTLIER_LOG_LIKELIHOOD + _OUTLIER_PER_READING * stats._ys[0].size

    def _revealed(self, x: Array) -> Posteriors:
        """The posteriors once x itself is known."""
        log_densities = jnp.stack([prior.log_prob(x) for prior in self._priors])
        dimensions = jnp.stack([prior.dimension(jax.random.key(0)) for prior in self._priors])
        excess = dimensions - jnp.where(log_densities > -jnp.inf, dimensions, len(x)).min()
        particles = jnp.broadcast_to(x[None, :, None], (self.num_hypotheses, len(x), 1))
        return self._posteriors(particles, log_densities - _PER_DIMENSION * excess)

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
        priors, observation, loss = self._parts.value

        def everything(key: Array, H: Gains) -> PyTree:
            x, past = self.sample_prior(key, 0), self._blank_memory(H)
            log_likelihood = observation.of_step(observation.observe(key, x, H, past)[0], H, past, x)
            return log_likelihood, [prior.log_prob(x) for prior in priors], loss(x, x)

        return traced_leaves(hoisted(Partial(everything), ANY_KEY, H))

    def _held(self, H: Gains) -> "GeneralModel":
        priors, observation, loss = self._parts.value
        if not self._closed_over(rounded(H)):
            return values_of(self)
        loss = loss if loss in LOSSES.values() else frozen(loss)
        parts = [prior.frozen() for prior in priors], observation.frozen(), loss
        return replace(values_of(self), _parts=Opaque(parts))

    def _score(self) -> GeneralScore:
        return GeneralScore(self)

    def _fingerprint(self) -> Any:
        draws = [prior.sample(jax.random.key(0), 2) for prior in self._priors]
        return draws, self._loss(draws[0][0], draws[1][1]), self.num_particles, self.num_moves, self.seed

    @property
    def _traits(self) -> Traits:
        count, is_squared = self.num_hypotheses, self._loss is squared_error
        return Traits(
            work_per_draw=2**14 * count**2 * self.num_particles * self.num_moves,
            floats_per_belief=count * (self.num_params * (1 if is_squared else self.num_particles) + 2),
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
        return (
            self.num_particles * ((8 + self.num_hypotheses) * self.num_params + 16 + 2 * per_step)
            + 2 * steps.capacity * per_step
        )

    def _review(self, stats: GeneralStatistics) -> None:
        if is_concrete(self, stats) and stats.time.ndim == 0 and is_concrete(posterior := posterior_of(self, stats)):
            diagnostics.review_posterior(posterior)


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
