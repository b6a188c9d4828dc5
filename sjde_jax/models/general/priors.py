"""Priors of a `GeneralModel`: any object with `sample(key, sample_shape)` and `log_prob(x)`."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.arrays import to_device
from sjde_jax._core.closures import frozen
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import ArrayLike, Key


class PointMass:
    """The prior under which x is known.

    Raises:
        InputError: if x is not a finite number or array.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> print(sj.PointMass([0.0, 2.0]).sample(jax.random.key(0)))
        [0. 2.]
    """

    def __init__(self, x: ArrayLike) -> None:
        self.x = to_device(checks.as_floats(checks.as_numbers("x", x)))

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(self.x, (*sample_shape, *self.x.shape))

    def log_prob(self, x: Array) -> Array:
        return jnp.where(x == self.x, 0.0, -jnp.inf).sum()


def log_density(distribution: Any, value: Array) -> Array:
    """The summed `log_prob`, which is -inf outside the support."""
    return jnp.sum(_log_probs(distribution, value))


def _log_probs(distribution: Any, value: Array) -> Array:
    """One for each of a NumPyro distribution's batch.

    Its own `log_prob` may be finite outside the support, and one that is made of others misstates its support. So those
    others are asked instead.
    """
    kinds, base = {kind.__name__ for kind in type(distribution).__mro__}, getattr(distribution, "base_dist", None)
    batch_axes = jnp.ndim(value) - len(getattr(distribution, "event_shape", jnp.shape(value)))

    def over_events(logs: Array) -> Array:
        return jnp.sum(logs, range(max(batch_axes, 0), jnp.ndim(logs)))

    def where_possible(is_inside: Array, logs: Array) -> Array:
        return jnp.where(over_events(~jnp.asarray(is_inside)) == 0, logs, -jnp.inf)

    if kinds & {"MixtureGeneral", "MixtureSameFamily"}:
        if "MixtureGeneral" in kinds:
            logs = jnp.stack([_log_probs(one, value) for one in distribution.component_distributions], -1)
        else:
            logs = _log_probs(distribution.component_distribution, jnp.expand_dims(value, distribution.mixture_dim))
        return jax.nn.logsumexp(logs + jax.nn.log_softmax(distribution.mixing_distribution.logits), -1)
    if "FoldedDistribution" in kinds:
        return where_possible(value >= 0, jnp.logaddexp(_log_probs(base, value), _log_probs(base, -value)))
    if kinds & {"Independent", "ExpandedDistribution"} and base is not None:
        return over_events(_log_probs(base, value))
    if "TransformedDistribution" in kinds and base is not None:
        is_inside, stretch = jnp.asarray(True), jnp.zeros(())
        for transform in reversed(distribution.transforms):
            is_inside, before = is_inside & (over_events(~transform.codomain(value)) == 0), transform.inv(value)
            value, stretch = before, stretch + over_events(transform.log_abs_det_jacobian(before, value))
        return where_possible(is_inside, over_events(_log_probs(base, value)) - stretch)
    support, logs = getattr(distribution, "support", None), jnp.asarray(distribution.log_prob(value))
    return where_possible(support(value), over_events(logs)) if callable(support) else over_events(logs)


class Prior:
    """A user's prior, seen as one over vectors [N]."""

    def __init__(self, name: str, distribution: Any) -> None:
        if not all(callable(getattr(distribution, method, None)) for method in ("sample", "log_prob")):
            raise InputError(
                f"{name} has no sample(key, sample_shape) and log_prob(x). Give an object with both, such as a NumPyro "
                "distribution or sj.PointMass(x)."
            )
        self.name, self._distribution = name, distribution
        try:
            drawn = jax.eval_shape(lambda key: distribution.sample(key, (7,)), jax.random.key(0))
        except NotImplementedError as error:
            raise InputError(
                f"{name} cannot be drawn from, as an improper prior cannot. Errors and losses are averages over the "
                "prior, so give a proper one, such as a wide Normal or Uniform."
            ) from error
        if drawn.shape[:1] != (7,) or len(drawn.shape) > 2 or drawn.dtype.kind == "c":
            raise InputError(
                f"{name}.sample(key, (7,)) gave {drawn.dtype} of shape {drawn.shape}. It must give reals of shape "
                "(7, N), or (7,) for one parameter."
            )
        self._shape, self._is_whole = drawn.shape[1:], drawn.dtype.kind in "biu"
        self.is_scalar = not self._shape
        self.size = math.prod(self._shape)

    def sample(self, key: Key, count: int) -> Array:
        return jnp.asarray(self._distribution.sample(key, (count,)), float).reshape(count, self.size)

    def log_prob(self, x: Array) -> Array:
        x = x.reshape(self._shape)
        value = x.astype(int) if self._is_whole else x  # a discrete distribution may use it as an index
        result = jnp.asarray(log_density(self._distribution, value), float)
        return jnp.where(jnp.isnan(result) | (self._is_whole and jnp.any(value != x)), -jnp.inf, result)

    def frozen(self) -> "Prior":
        return replace(self, sample=frozen(self.sample), log_prob=frozen(self.log_prob))

    def moving_draw(self, key: Key) -> tuple[Array, Array]:
        """A draw that moves with the prior's parameters where it can, and a log density for what it cannot show."""
        x = self.sample(key, 1)[0]
        if not getattr(self._distribution, "has_rsample", True):
            return lax.stop_gradient(x), self.log_prob(lax.stop_gradient(x))
        return x, jnp.where(self.dimension(jax.random.key(0)) == 0, self.log_prob(x), 0)

    def dimension(self, key: Key) -> Array:
        """How many coordinates vary continuously. With x known, a prior of lower dimension that allows it wins."""
        ordered = jnp.sort(self.sample(key, 256), 0)
        return ((ordered[1:] == ordered[:-1]).mean(0) < 0.5).sum()


class OneOf:
    """The prior of a traced hypothesis, so that one compiled sampler serves them all."""

    def __init__(self, priors: list[Prior], hypothesis: Array) -> None:
        self._priors, self._hypothesis = priors, hypothesis

    def sample(self, key: Key, count: int) -> Array:
        return lax.switch(self._hypothesis, [partial(_sample, prior, count) for prior in self._priors], key)

    def moving_draw(self, key: Key) -> tuple[Array, Array]:
        return lax.switch(self._hypothesis, [prior.moving_draw for prior in self._priors], key)

    def log_probs(self, columns: Array) -> Array:
        return lax.switch(self._hypothesis, [jax.vmap(prior.log_prob, 1) for prior in self._priors], columns)


def _sample(prior: Prior, count: int, key: Key) -> Array:
    return prior.sample(key, count)
