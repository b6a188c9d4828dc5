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
    """The summed `log_prob`. NumPyro's is finite or NaN outside the support unless it validates, so that is checked."""
    return jnp.where(_is_supported(distribution, value), jnp.sum(distribution.log_prob(value)), -jnp.inf)


def _is_supported(distribution: Any, value: Array) -> Any:
    """A transformed distribution states its last transform's range as its support, so its base is asked as well."""
    support = getattr(distribution, "support", None)
    inside = jnp.all(support(value)) if callable(support) else True
    base, transforms = getattr(distribution, "base_dist", None), getattr(distribution, "transforms", None)
    if base is not None and transforms is not None:
        for transform in reversed(transforms):
            inside, value = inside & jnp.all(transform.codomain(value)), transform.inv(value)
        return inside & _is_supported(base, value)
    wraps = type(distribution).__name__ in ("Independent", "ExpandedDistribution", "MaskedDistribution")
    return inside & _is_supported(base, value) if wraps and base is not None else inside


class Prior:
    """A user's prior, seen as one over vectors [N]."""

    def __init__(self, name: str, distribution: Any) -> None:
        if not all(callable(getattr(distribution, method, None)) for method in ("sample", "log_prob")):
            raise InputError(
                f"{name} has no sample(key, sample_shape) and log_prob(x). Give an object with both, such as a NumPyro "
                "distribution or sj.PointMass(x)."
            )
        self._distribution = distribution
        drawn = jax.eval_shape(lambda key: distribution.sample(key, (7,)), jax.random.key(0))
        if drawn.shape[:1] != (7,) or len(drawn.shape) > 2 or drawn.dtype.kind == "c":
            raise InputError(
                f"{name}.sample(key, (7,)) gave {drawn.dtype} of shape {drawn.shape}. It must give reals of shape "
                "(7, N), or (7,) for one parameter."
            )
        self._shape = drawn.shape[1:]
        self.is_scalar = not self._shape
        self.size = math.prod(self._shape)

    def sample(self, key: Key, count: int) -> Array:
        return jnp.asarray(self._distribution.sample(key, (count,)), float).reshape(count, self.size)

    def log_prob(self, x: Array) -> Array:
        result = jnp.asarray(log_density(self._distribution, x.reshape(self._shape)), float)
        return jnp.where(jnp.isnan(result), -jnp.inf, result)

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
