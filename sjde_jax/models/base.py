"""The class that every model extends, with the parts that serve a subclass which has none of its own."""

import abc
from typing import Annotated, Any

import jax
import jax.numpy as jnp

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, to_device, trailing
from sjde_jax._core.compiling import compiled
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import Extensible
from sjde_jax._core.sharding import wherever_sharded
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key
from sjde_jax.models.filtering import filter_of, simulator_of
from sjde_jax.models.history import HistoryFilter, HistorySummariser
from sjde_jax.models.information import Information, sample_law_of
from sjde_jax.models.nested import NestedLaw
from sjde_jax.models.posteriors import Posterior
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import Statistics, posterior_of, summariser_of
from sjde_jax.models.stepwise import StepwiseSimulator


class Model(Extensible, abc.ABC):
    """J hypotheses about a parameter vector x of length N, and how x is observed.

    A subclass sets `num_hypotheses` and `num_params`, and writes `sample_prior`, `sample_reading` and `infer` with
    `jax.numpy`. It then works everywhere, with the squared error as its loss and plain simulation for its cost. Its
    information is H_1..H_t stacked, or t if H is None. Setting `H_shape` to the shape of one step's H tells a stacked
    design from one H for every step, where the model would accept the array as either.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> class Shift(sj.Model):  # x is 0 or 1, and is read with unit noise
        ...     num_hypotheses, num_params = 2, 1
        ...     def sample_prior(self, key, hypothesis):
        ...         return jax.numpy.ones(1) * hypothesis
        ...     def sample_reading(self, key, hypothesis, x, H):
        ...         return x[0] + jax.random.normal(key)
        ...     def infer(self, ys, Hs, seen):
        ...         xs = jax.numpy.arange(2.0)
        ...         log_evidence = xs * (seen @ (ys - 0.5))
        ...         return sj.Posterior(xs[:, None], 0 * xs[:, None, None], 0 * xs, log_evidence)
        >>> print(sj.decide(Shift(), sj.Weights([1, 1]), Shift().statistics([0.9, 0.6])).decision)
        1
    """

    __needs_jax__ = True

    def __getattr__(self, name: str) -> Any:
        # Not class attributes, which the families' dataclasses would take as their fields' defaults.
        defaults = {"max_steps": 1024, "H_shape": None}
        return defaults[name] if name in defaults else object.__getattribute__(self, name)

    @abc.abstractmethod
    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        """One x [N] under a hypothesis, whose number may be traced."""

    @abc.abstractmethod
    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array:
        """One step's y."""

    @abc.abstractmethod
    def infer(self, ys: jax.Array, Hs: Gains, seen: jax.Array) -> Posterior:
        """The posterior from stacked steps, of which only those marked in `seen` [T] count. The rest are finite."""

    def init(self, *H: Annotated[ArrayLike, "M N"] | None) -> Statistics:
        """The statistics of no data. Under `lax.scan`, a model that keeps its steps needs an example H (or None)."""
        return summariser_of(self).blank(*(shapes_of(self).as_H("H", example) for example in H))

    def update(
        self, stats: Statistics, y: Annotated[ArrayLike, "M"], H: Annotated[ArrayLike, "M N"] | None = None
    ) -> Statistics:
        """The statistics after one more step. A NaN in `y` is a missing reading."""
        summariser, (y, H) = summariser_of(self), shapes_of(self).as_step(y, H)
        summariser.check(stats)
        return summariser.after(stats, y, H)

    def statistics(
        self, ys: Annotated[ArrayLike, "T M"], Hs: Annotated[ArrayLike, "T M N"] | None = None
    ) -> Statistics:
        """The statistics of recorded steps, all at once. `Hs` holds one H per step, or one for all."""
        ys, Hs = shapes_of(self).as_series(ys, Hs)
        return summariser_of(self).of_record(ys, Hs, len(ys), self.max_steps)

    def posterior(self, stats: Statistics) -> Posterior:
        """The posterior of x and the evidence under each hypothesis."""
        summariser_of(self).review(stats)
        return to_device(posterior_of(self, stats))

    def sample_statistics(self, key: Key, hypothesis: ArrayLike, information: ArrayLike) -> tuple[Array, Statistics]:
        """One draw of (x, statistics) under a hypothesis, at given information. `vmap` it over keys for more."""
        if is_concrete(hypothesis):
            checks.as_count("hypothesis", hypothesis, least=0, most=self.num_hypotheses - 1)
        key, information = checks.as_key(key), sample_law_of(self).checked(information)
        return wherever_sharded(_sample_statistics, self, key, hypothesis, information)

    def information(self, Hs: Annotated[ArrayLike, "T M N"] | None) -> Information:
        """What `optimal_cost` needs to know of the steps H_1..H_t. The model's own class says what that is."""
        return sample_law_of(self).given_for(Hs)


class BuiltInModel(Model):
    """A family whose posterior comes from its own statistics."""

    def infer(self, ys: jax.Array, Hs: Gains, seen: jax.Array) -> Posterior:
        return self.posterior(self.statistics(jnp.where(trailing(seen, ys.ndim - 1), ys, jnp.nan), Hs))


filter_of.register(Model, HistoryFilter.of)
simulator_of.register(Model, StepwiseSimulator.of)
summariser_of.register(Model, HistorySummariser)
sample_law_of.register(Model, NestedLaw)


@compiled
def _sample_statistics(model: Model, key: Key, hypothesis: Index, given: Information) -> tuple[Array, Statistics]:
    return sample_law_of(model).draw_statistics(key, hypothesis, given)


def check_model(model: Any, name: str = "model") -> None:
    checks.as_instance(name, model, Model, "a model such as sj.LinearGaussian(means, covs)")


def check_hypothesis_count(name: str, count: int) -> None:
    if count < 2:
        raise InputError(f"{name} describes {count} hypothesis, but a decision needs at least 2. Give one entry each.")
