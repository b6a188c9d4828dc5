"""Theorem 1 in general: any prior, any observation model, any loss."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import matmul
from sjde_jax._core.pytree import Opaque, assign, pytree, replace, static
from sjde_jax.models import diagnostics
from sjde_jax.models.base import Model, as_fixed_estimates, check_hypothesis_count
from sjde_jax.models.belief import Belief, Moments, Pinned, Posterior
from sjde_jax.models.history import GeneralStatistics, Steps
from sjde_jax.models.losses import LOSSES, ParticleBelief, squared_error
from sjde_jax.models.nested import NestedSource
from sjde_jax.models.observation import Observation, additive_noise
from sjde_jax.models.particles import Particles, sample_posterior
from sjde_jax.models.priors import OneOf, Prior

MAX_STEPS = 10**6


@pytree
class GeneralModel(Model):
    """Any model that can be simulated and has a likelihood. Its information is H_1..H_t stacked, or t if H is None.

    Posteriors are sampled with random numbers fixed by `seed`, so the rule is a function of the data. The cost scores
    that very rule against the true x: too few particles overstate it, and never cause an early stop. It is
    differentiable in the weights only.

    Args:
        priors: one per hypothesis, each with `sample(key, sample_shape)` and `log_prob(x)`.
        observe: (key, x, H) -> y, one step for x of shape [N].
        log_likelihood: (y, x, H) -> a scalar, for one step.
        loss: "squared", "absolute", or a differentiable (estimate, x) -> a scalar of at least 0.
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        memory: for noise that is correlated in time. Both functions then take a last argument, `past`, whose `ys` and
            `Hs` hold this many steps, newest first; only the first `past.count` of them exist.
        num_particles: per hypothesis.
        num_moves: Metropolis moves after each resampling.
        max_steps: how many steps `update` has room for.
        seed: of the particles' random numbers.
    """

    _pinned: Pinned | None
    _parts: Opaque = static()  # the priors, the observation and the loss
    num_particles: int = static()
    num_moves: int = static()
    max_steps: int = static()
    seed: int = static()
    _is_exact = False

    def __init__(
        self,
        priors: Sequence[Any],
        observe: Callable[..., Any],
        log_likelihood: Callable[..., Any],
        loss: str | Callable[[Array, Array], Any] = "squared",
        fixed_estimates: Any = None,
        *,
        memory: int = 0,
        num_particles: int = 256,
        num_moves: int = 4,
        max_steps: int = 1024,
        seed: int = 0,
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
            _pinned=fixed and Pinned(*map(checks.to_device, fixed)),
            _parts=Opaque((wrapped, observation, _as_loss(loss, sizes[0]))),
            num_particles=checks.as_count("num_particles", num_particles, least=4, most=2**22),
            num_moves=checks.as_count("num_moves", num_moves, most=1000),
            max_steps=checks.as_count("max_steps", max_steps, most=MAX_STEPS),
            seed=checks.as_count("seed", seed, least=0),
        )

    @classmethod
    def from_function(
        cls, priors: Sequence[Any], f: Callable[[Array, Any], Any], noise: Any, *, ar: Any = (), **options: Any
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
    def _loss_function(self) -> Callable[[Array, Array], Array]:
        return self._parts.value[2]

    @property
    def num_hypotheses(self) -> int:
        return len(self._priors)

    @property
    def num_params(self) -> int:
        return self._priors[0].size

    def init(self, *H: Any) -> GeneralStatistics:
        """The statistics of no data. For `lax.scan`, pass an example H (or None), so that their shapes are known."""
        if H:
            return self._start(self._check_H("H", *H), self.max_steps)
        return GeneralStatistics(jnp.int32(0), None, Steps(None, jnp.int32(0), 0))

    def _start(self, H: Any, capacity: int) -> GeneralStatistics:
        reading = self._observation.reading(H)
        steps = self._repeated_information(H, 0, capacity)
        return GeneralStatistics(jnp.int32(0), jnp.zeros((capacity, *reading.shape), reading.dtype), steps)

    def update(self, stats: GeneralStatistics, y: Any, H: Any = None) -> GeneralStatistics:
        steps = self._check_stats(stats)._steps
        if stats._ys is None:
            stats = self.init(H)
        elif checks.is_concrete(steps.count) and steps.count >= steps.capacity:
            raise InputError(f"The statistics are full at {steps.capacity} steps. Build the model with more max_steps.")
        return super().update(stats, y, H)

    def statistics(self, ys: Any, Hs: Any = None) -> GeneralStatistics:
        stats = super().statistics(ys, Hs)
        room = max(self.max_steps, stats._steps.capacity)  # so that `update` can go on from here
        return replace(
            stats, _ys=_padded(stats._ys, room), _steps=Steps(_padded(stats._steps.Hs, room), stats._steps.count, room)
        )

    def information(self, Hs: Any) -> Any:
        return self._observation.check_H("Hs", Hs)

    def _check_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        return self._observation.check_H(name, H, steps)

    def _check_step(self, y: Any, H: Any) -> tuple[Array, Any]:
        H = self._check_H("H", H)
        return self._observation.check_readings("y", y, H, ()), H

    def _check_series(self, ys: Any, Hs: Any) -> tuple[Array, Any]:
        return self._observation.check_series(ys, Hs)

    def _check_stats(self, stats: Any) -> GeneralStatistics:
        checks.as_instance("stats", stats, GeneralStatistics, "statistics that start from this model's init()")
        return stats

    def _check_information(self, information: Any) -> Steps:
        if isinstance(information, Steps):
            return information
        Hs = self._check_H("information", information)
        if Hs is None or (Hs.ndim == 0 and not checks.is_concrete(information)):
            raise InputError("information must be H_1..H_t stacked, or, for a model without H, a plain number t.")
        count = len(Hs) if Hs.ndim else checks.as_count("information", information, least=0, most=MAX_STEPS)
        capacity = max(256, 1 << max(count - 1, 1).bit_length())  # few sizes, so few compilations
        return Steps(_padded(Hs, capacity) if Hs.ndim else None, jnp.int32(count), capacity)

    def _update(self, stats: GeneralStatistics, y: Array, H: Any) -> GeneralStatistics:
        steps = stats._steps
        ys, Hs = jax.tree.map(lambda old, new: old.at[steps.count].set(new, mode="drop"), (stats._ys, steps.Hs), (y, H))
        count = steps.count + ~self._observation.is_missing(y)
        return GeneralStatistics(stats.time + 1, ys, Steps(Hs, count, steps.capacity))

    def _statistics(self, ys: Array, Hs: Any, count: Any) -> GeneralStatistics:
        kept = ~jax.vmap(self._observation.is_missing)(ys) & (jnp.arange(len(ys)) < count)
        order, capacity = jnp.argsort(~kept, stable=True), max(len(ys), 1)
        ys, Hs = jax.tree.map(lambda x: _padded(x[order], capacity), (ys, Hs))
        return GeneralStatistics(jnp.asarray(count, jnp.int32), ys, Steps(Hs, kept.sum(dtype=jnp.int32), capacity))

    def _information(self, Hs: Any, count: Any) -> Steps:
        return Steps(Hs, jnp.asarray(count, jnp.int32), len(Hs))

    def _repeated_information(self, H: Any, count: Any, capacity: int) -> Steps:
        Hs = None if H is None else jnp.broadcast_to(H, (capacity, *H.shape))
        return Steps(Hs, jnp.asarray(count, jnp.int32), capacity)

    def _information_in(self, stats: GeneralStatistics) -> Steps:
        return stats._steps

    def _particles(self, stats: GeneralStatistics) -> Particles:
        """Under each hypothesis, on the first axis."""
        log_likelihood = functools.partial(self._observation.log_likelihood, *_data_only((stats._ys, stats._steps)))

        def under(hypothesis: Array) -> Particles:
            key, prior = jax.random.fold_in(jax.random.key(self.seed), hypothesis), OneOf(self._priors, hypothesis)
            return sample_posterior(key, prior, log_likelihood, self.num_particles, self.num_moves)

        return lax.map(under, jnp.arange(self.num_hypotheses))

    def _posterior(self, stats: GeneralStatistics) -> Posterior:
        x, log_evidence, effective_size = self._particles(stats)
        moments = _moments(x, log_evidence)
        centred = x - moments.means[..., None]
        covs = matmul(centred, centred.swapaxes(1, 2)) / self.num_particles
        return Posterior(moments.means, covs, moments.mmse, log_evidence, effective_size)

    def _belief_from(self, particles: Array, log_evidence: Array) -> Belief:
        # A hypothesis that the data rule out keeps a finite weight, so that every mixture of posteriors exists.
        top = log_evidence.max()
        log_evidence = jnp.where(jnp.isfinite(top), jnp.maximum(log_evidence - top, -1e20), jnp.nan)
        if self._loss_function is squared_error:
            return _moments(particles, log_evidence)
        return ParticleBelief(log_evidence, particles, self._loss_function)

    def _belief(self, stats: GeneralStatistics) -> tuple[Belief, Pinned | None, Array]:
        return self._belief_from(*self._particles(stats)[:2]), self._pinned, jnp.zeros(self.num_params)

    def _source(self, information: Steps) -> NestedSource:
        return NestedSource(self, _data_only(information))

    def _limit_source(self, information: Any) -> NestedSource:
        return NestedSource(self, None)

    def _sample_x(self, key: Array, hypothesis: Any) -> Array:
        return OneOf(self._priors, hypothesis).sample(key, 1)[0]

    def _observe(self, key: Array, hypothesis: Any, x: Array, H: Any, memory: Any) -> tuple[Array, Any]:
        return self._observation.observe(key, x, H, memory)

    def _blank_memory(self, H: Any) -> Any:
        return self._observation.blank_past(self._check_H("design", H))

    def _sample_statistics(self, key: Array, hypothesis: Any, information: Steps) -> tuple[Array, GeneralStatistics]:
        x_key, noise_key = jax.random.split(key)
        x = self._sample_x(x_key, hypothesis)
        return x, GeneralStatistics(
            information.count, self._observation.simulate(noise_key, x, information), information
        )

    def _loss(self, estimate: Array, x: Array) -> Array:
        return self._loss_function(estimate, x)

    def _fingerprint(self) -> Any:
        draws = [prior.sample(jax.random.key(0), 2) for prior in self._priors]
        return draws, self._loss(draws[0][0], draws[1][1]), self.num_particles, self.num_moves, self.seed

    def _work_per_draw(self) -> float:
        return 2**14 * self.num_hypotheses**2 * self.num_particles * self.num_moves

    def _review(self, stats: GeneralStatistics) -> None:
        if checks.is_concrete(self, stats) and stats.time.ndim == 0:
            diagnostics.review_posterior(self, stats)

    def _review_cost(self, key: Array, information: Steps, value: Array) -> None:
        if checks.is_concrete(self, key, information, value):
            diagnostics.review_cost(checks.as_key(key), self, information, value)


def _moments(particles: Array, log_evidence: Array) -> Moments:
    shifts = particles - particles[..., :1]  # exact for a point mass
    return Moments(log_evidence, particles[..., 0] + shifts.mean(2), shifts.var(2).sum(1))


def _padded(series: Any, capacity: int) -> Any:
    if series is None:
        return None
    return jnp.concatenate([series, jnp.zeros((capacity - len(series), *series.shape[1:]), series.dtype)])


@jax.custom_jvp
def _data_only(tree: Any) -> Any:
    return tree


@_data_only.defjvp
def _refuse_slope(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "A GeneralModel is differentiable in the weights only. For slopes in H or y, use a Gaussian model."
    )


def _as_loss(loss: Any, size: int) -> Callable[[Array, Array], Array]:
    if not callable(loss):
        return LOSSES[checks.as_choice("loss", loss, tuple(LOSSES))]
    shape = jax.eval_shape(loss, jnp.zeros(size), jnp.zeros(size)).shape
    if shape not in ((), (1,)):
        raise InputError(f"loss(estimate, x) has shape {shape}, but must be a scalar. Sum it over the parameters.")
    return lambda estimate, x: jnp.reshape(loss(estimate, x), ())
