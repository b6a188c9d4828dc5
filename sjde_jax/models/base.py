"""The `Model` contract. Underscored methods take checked arguments; their defaults keep the steps and simulate."""

import abc
import contextlib
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, quietly, rounded, to_device
from sjde_jax._core.closures import values_of
from sjde_jax._core.compiling import compiled, portable
from sjde_jax._core.derivatives import refusing_derivatives
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import squared_norm
from sjde_jax._core.pytree import Extensible
from sjde_jax._core.seeds import ANY_KEY
from sjde_jax._core.sharding import wherever_sharded
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, PyTree, Scalar
from sjde_jax.models import history
from sjde_jax.models.belief import Evidence, Moments, Pinned, Posterior, Source
from sjde_jax.models.filtering import Filter, Simulator
from sjde_jax.models.forecast import Forecaster
from sjde_jax.models.history import GeneralStatistics, Information, Steps
from sjde_jax.models.nested import NestedSource
from sjde_jax.models.score import Score
from sjde_jax.models.stepwise import HistoryFilter
from sjde_jax.models.sums import SumLaw

Statistics: TypeAlias = PyTree  # the model's own, which only it reads

SAMPLED = -1  # the level of a model that takes particles in place of nodes
_CENTRE_DRAWS = 255
_TOLERATED_ROUNDING = 0.05  # of a reading, as a share of the readings' range


class Traits(NamedTuple):
    """What other layers may know of a model. The defaults are those of a user's subclass."""

    work_per_draw: float  # rough multiplications for one draw of the cost, over all hypotheses
    floats_per_belief: int  # to keep the posteriors of one data set
    has_exact_posteriors: bool = False  # so that they can stand in for the true x, and prove a bound
    has_cheap_draws: bool = False  # so that a search can afford millions
    runs_in_numpy: bool = False
    keeps_steps: bool = True  # having no statistics of fixed size
    has_squared_loss: bool = True
    has_floor: bool = False  # whether it says what unlimited data reveal
    has_linear_filter: bool = False  # whose innovations and best fits can be asked for
    nuisance: tuple[int, ...] = ()  # the coordinates of x that stay out of the loss
    is_complex: bool = False
    H_ndim: int | None = None  # of one step's H in its standard shape, 1 or 2, if H is a gain on x; 0 if it has none
    rewrites_H: bool = False  # so that the standard shape cannot be given back to it
    is_smooth_in_H: bool = True  # unlike a number of trials
    seed: int = 0  # of its own random numbers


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
    _skips_steps = True

    def __getattr__(self, name: str) -> Any:
        # Not class attributes, which the dataclasses below would take as their fields' defaults.
        defaults = {"_pinned": None, "max_steps": 1024, "H_shape": None}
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
        if H:
            return self._start(self._check_H("H", H[0]), self.max_steps)
        return GeneralStatistics(np.zeros((), np.int32), None, Steps(None, np.int32(0), 0))

    def update(
        self, stats: Statistics, y: Annotated[ArrayLike, "M"], H: Annotated[ArrayLike, "M N"] | None = None
    ) -> Statistics:
        """The statistics after one more step. A NaN in `y` is a missing reading."""
        y, H = self._check_step(y, H)
        return _update(self, self._with_room(self._check_stats(stats), H), y, H)

    def statistics(
        self, ys: Annotated[ArrayLike, "T M"], Hs: Annotated[ArrayLike, "T M N"] | None = None
    ) -> Statistics:
        """The statistics of recorded steps, all at once. `Hs` holds one H per step, or one for all."""
        ys, Hs = self._check_series(ys, Hs)
        return self._gather(ys, Hs, len(ys), self.max_steps)

    def posterior(self, stats: Statistics) -> Posterior:
        """The posterior of x and the evidence under each hypothesis."""
        self._review(self._check_stats(stats))
        return to_device(posterior_of(self, stats))

    def sample_statistics(self, key: Key, hypothesis: ArrayLike, information: ArrayLike) -> tuple[Array, Statistics]:
        """One draw of (x, statistics) under a hypothesis, at given information. `vmap` it over keys for more."""
        if is_concrete(hypothesis):
            checks.as_count("hypothesis", hypothesis, least=0, most=self.num_hypotheses - 1)
        key, information = checks.as_key(key), self._check_information(information)
        return wherever_sharded(_sample_statistics, self, key, hypothesis, information)

    def information(self, Hs: Annotated[ArrayLike, "T M N"] | None) -> Information:
        """What `optimal_cost` needs to know of the steps H_1..H_t."""
        return to_device(history.check_H("Hs", Hs))

    @property
    def _traits(self) -> Traits:
        count, size = self.num_hypotheses, self.num_params
        return Traits(work_per_draw=2**16 * count**2 * size, floats_per_belief=count * (size + 2))

    # Checking arguments

    def _check_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        """One H, or a stack of `steps` of them, in the model's standard shape."""
        return history.check_H(name, H, steps)

    def _is_stacked(self, design: Array) -> bool:
        """By `H_shape`, or else by whether only its first entry, not all of it, will do as one step's H."""
        if self.H_shape is not None:
            is_stacked = design.ndim > len(self.H_shape)
            checks.with_shape("design", design, (*design.shape[:is_stacked], *self.H_shape), "steps of H_shape")
            return is_stacked
        return design.ndim > 0 and not self._accepts(design) and self._accepts(design[0])

    def _accepts(self, H: Array) -> bool:
        with quietly(), contextlib.suppress(TypeError, ValueError, IndexError):
            return self._trace_step(np.zeros(H.shape, H.dtype))
        return False

    def _trace_step(self, H: Gains) -> bool:
        return jax.eval_shape(self._posterior, self._start(H, 3)).log_evidence.shape == (self.num_hypotheses,)

    def _check_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, Any]:
        H = self._check_H("H", H)
        return history.check_readings("y", y, self._reading(H), (), self._skips_steps), H

    def _check_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, Any]:
        ys, Hs = checks.as_numbers("ys", ys, allow_complex=True, allow_nan=True), self._check_H("Hs", Hs)
        if ys.ndim == 0:
            raise InputError("ys is a scalar. Stack the steps on its first axis.")
        # Any shape may be one step's H, so only a scalar can stand for all steps.
        Hs = checks.namespace(Hs).full(len(ys), Hs) if Hs is not None and Hs.ndim == 0 else Hs
        Hs = self._check_H("Hs", Hs, len(ys))
        reading = self._reading(None if Hs is None else np.zeros(Hs.shape[1:], Hs.dtype))
        return history.check_readings("ys", ys, reading, (len(ys),), self._skips_steps), Hs

    def _check_readings(self, name: str, ys: Array, Hs: Gains) -> None:
        """Raises if these cannot happen. Both are in their standard shapes, after any first axes."""

    def _check_parameters(self, name: str, xs: np.ndarray) -> None:
        """Raises if x cannot be one of these, [..., N]."""

    def _check_information(self, information: ArrayLike) -> Any:
        if isinstance(information, Steps):
            return information
        Hs = self._check_H("information", information)
        if Hs is None or (Hs.ndim == 0 and not is_concrete(information)):
            raise InputError("information must be H_1..H_t stacked, or, for a model without H, a plain number t.")
        count = len(Hs) if Hs.ndim else checks.as_count("information", information, least=0, most=history.MAX_STEPS)
        return Steps.of(Hs if Hs.ndim else None, count, count)

    def _check_stats(self, stats: Statistics) -> Any:
        checks.as_instance("stats", stats, GeneralStatistics, "statistics that start from this model's init()")
        return stats

    def _with_room(self, stats: Statistics, H: Gains) -> Any:
        if stats._ys is not None and is_concrete(stats._steps.count) and stats._steps.count >= stats._steps.capacity:
            raise InputError(f"The statistics are full at {stats._steps.capacity} steps. Raise the model's max_steps.")
        return self._start(H, self.max_steps) if stats._ys is None else stats

    def _needs_double(self, ys: np.ndarray) -> bool:
        """A user's own functions keep the precision that the user chose, so they can only be warned about."""
        ys = ys[~np.isnan(ys).reshape(len(ys), -1).any(1)]
        rounding, spread = (abs(ys - other).max(0, initial=0) for other in (rounded(ys), ys[:1]))
        if np.any((spread > 0) & (rounding > _TOLERATED_ROUNDING * spread)):
            warn("float32 loses much of these readings' spread. Subtract their offset, or enable jax_enable_x64.")
        return False

    def _why_undetermined(self, information: Callable[[], Information]) -> str | None:
        """What this information leaves undetermined, so that no rule could stop on it."""
        return None

    def _review(self, stats: Statistics) -> None:
        """Raises or warns if concrete statistics give a posterior that cannot be trusted."""

    # Statistics

    def _reading(self, H: Gains) -> Any:
        """The shape and type of one y."""
        return jax.eval_shape(
            lambda key, H: self.sample_reading(key, jnp.int32(0), jnp.zeros(self.num_params), H), ANY_KEY, rounded(H)
        )

    def _start(self, H: Any, capacity: int) -> Any:
        """Empty statistics that keep their shape through `capacity` steps with an H like this one."""
        reading, Hs = self._reading(H), None if H is None else np.zeros((capacity, *H.shape), H.dtype)
        ys = np.zeros((capacity, *reading.shape), np.result_type(reading.dtype, float))
        return rounded(GeneralStatistics(np.zeros((), np.int32), ys, Steps(Hs, np.int32(0), capacity)))

    def _update(self, stats: Statistics, y: Array, H: Gains) -> Any:
        return stats._after(y[None], None if H is None else H[None], 1)

    def _gather(self, ys: Any, Hs: Gains, count: Scalar, room: int = 1) -> Any:
        """The statistics of the first `count` steps."""
        return history.gathered(ys, Hs, count, room)

    def _posterior(self, stats: Statistics) -> Posterior:
        if stats._ys is None:
            raise InputError("These statistics hold no step yet, so their shapes are unknown. Use model.init(H).")
        seen = jnp.arange(stats._steps.capacity) < stats._steps.count
        return self.infer(jnp.nan_to_num(stats._ys), stats._steps.Hs, seen)

    def _evidence(self, stats: Statistics) -> Evidence:
        found = self._posterior(stats)
        return Evidence(Moments(found.log_evidence, found.means, found.mmse), None, jnp.zeros(self.num_params))

    @property
    def _origin(self) -> Array:
        return np.zeros(self.num_params)

    def _filter(self, max_time: int, tracks_information: bool, watches: bool) -> Filter:
        return HistoryFilter(self, history.capacity_for(max_time), watches)

    def _prior_centres(self) -> np.ndarray:
        """[J, N], roughly."""
        keys = jax.random.split(jax.random.key(0), _CENTRE_DRAWS)
        return np.median(_prior_draws(self, keys), 1)

    def _error_loss(self) -> float:
        return 0.0

    # Information, in the form that sources take

    def _prepared(self, information: Information) -> Any:
        """From the form that users give."""
        return information

    def _lifted(self, information: Information) -> Any:
        """The same, moved as little as gives the cost a derivative in every direction of the information."""
        return self._prepared(information)

    def _information(self, Hs: Gains, count: Scalar) -> Any:
        """In the first `count` steps."""
        return Steps.of(Hs, count, Hs.shape[np.ndim(count)])

    def _repeated_information(self, H: Gains, count: Scalar, most: int) -> Any:
        """In `count` steps, at most `most`, that all have this H."""
        room = history.capacity_for(most)
        return Steps.of(None if H is None else checks.namespace(H).broadcast_to(H, (room, *H.shape)), count, room)

    def _information_in(self, stats: Statistics) -> Any:
        return stats._steps

    def _source(self, information: Information, means: bool = True) -> Source:
        """`means` says whether the posterior means will be needed."""
        return NestedSource(self, information)

    def _limit_source(self, information: Any | None) -> Source | None:
        """For `information` repeated without end; with None, for data that reveal all they can. None if unknown."""
        return None

    def _sum_law(self) -> SumLaw | None:
        """If one sum of the readings is sufficient."""
        return None

    # Simulation

    def _simulator(self, filter: Filter, most_steps: int) -> Simulator | None:
        """One that is faster than drawing step by step."""
        return None

    def _blank_memory(self, H: Gains) -> Any:
        return None

    def _observe(self, key: Key, hypothesis: Any, x: jax.Array, H: Any, memory: Any) -> tuple[jax.Array, Any]:
        """One simulated y, and the memory that the next step needs."""
        return self.sample_reading(key, hypothesis, x, H), None

    def _sample_statistics(self, key: Key, hypothesis: Array, information: Information) -> tuple[Array, Any]:
        x_key, key = jax.random.split(key)
        x = self.sample_prior(x_key, hypothesis)
        ys = self._sample_readings(key, hypothesis, x, information)
        return x, GeneralStatistics(information.count, ys, information)

    def _sample_readings(self, key: Key, hypothesis: Array, x: jax.Array, steps: Steps) -> jax.Array:
        """Each step has its own key, so longer runs extend shorter ones."""

        def step(t: jax.Array, state: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
            y, memory = self._observe(jax.random.fold_in(key, t), hypothesis, x, steps.at(t), state[1])
            return state[0].at[t].set(y), memory

        start = jnp.asarray(self._start(steps.at(0), steps.capacity)._ys), self._blank_memory(steps.at(0))
        return lax.fori_loop(jnp.int32(0), steps.count, step, start)[0]

    def _likelihood_ratio(self, ys: jax.Array, steps: Steps, x: jax.Array) -> jax.Array:
        """1, with the gradient in H of the log likelihood."""
        message = (
            "This model has no likelihood, so its cost has no gradient in H or in the model. Use a GeneralModel, or a "
            "subclass of LinearGaussian."
        )
        return refusing_derivatives(message, jnp.ones(()), (self, steps.Hs))

    def _closed_over(self, H: Gains) -> list[Array]:
        """The traced values that its functions close over. `H` is an example of one step's."""
        return []

    def _held(self, H: Gains) -> "Model":
        """Itself, or if `grad` is tracing it, the values behind it. `H` is an example of one step's."""
        return values_of(self)

    def _level_for(self, information: Callable[[], Information]) -> int | None:
        """Of fixed nodes that make its posteriors exact up to this information. None if it has no such choice."""
        return None

    def _at_level(self, level: int) -> "Model":
        return self

    def _forecaster(self, options: np.ndarray) -> Forecaster:
        raise InputError(
            "A menu needs a Gaussian model with a known noise level that takes an H, a count model, or a general model "
            "with one or two parameters whose posteriors quadrature resolves."
        )

    def _score(self) -> Score:
        raise InputError(
            "This model has no likelihood, so its plan has a gradient in the targets only. Use a GeneralModel."
        )

    @property
    def _loss(self) -> Any:
        return squared_error

    def _fingerprint(self) -> Any:
        """The numbers that define the model. Stored files hold them in this order."""
        return jax.tree.leaves(self)

    def _floats_per_posterior(self, steps: Steps) -> int:
        step = self.num_params + (0 if steps.Hs is None else steps.Hs.size // steps.capacity)
        return 2 * steps.capacity * self.num_hypotheses * step


_update = portable(lambda model, *arguments: model._update(*arguments))
posterior_of = portable(lambda model, stats: model._posterior(stats))
_sample_statistics = compiled(lambda model, key, i, given: model._sample_statistics(key, i, model._prepared(given)))


@compiled
def _prior_draws(model: Model, keys: Key) -> jax.Array:
    return jax.vmap(jax.vmap(model.sample_prior, (0, None)), (None, 0))(keys, jnp.arange(model.num_hypotheses))


def squared_error(estimate: PyTree, x: PyTree) -> jax.Array:
    return squared_norm(estimate - x)


def check_model(model: Any, name: str = "model") -> None:
    checks.as_instance(name, model, Model, "a model such as sj.LinearGaussian(means, covs)")


def check_hypothesis_count(name: str, count: int) -> None:
    if count < 2:
        raise InputError(f"{name} describes {count} hypothesis, but a decision needs at least 2. Give one entry each.")


def as_fixed_estimates(fixed: Any, hypotheses: int, size: int, is_complex: bool = False) -> Pinned | None:
    """`fixed_estimates` in double precision, or None if there are none. The mask is float so that `grad` takes it."""
    if fixed is None:
        return None
    checks.as_instance("fixed_estimates", fixed, Mapping, "a dict from hypothesis to estimate, such as {0: zeros}")
    mask, rows = np.zeros(hypotheses), [np.zeros(size)] * hypotheses
    for index, value in fixed.items():
        j = checks.as_count("a key of fixed_estimates", index, least=0, most=hypotheses - 1)
        row = checks.as_numbers(f"fixed_estimates[{j}]", value, allow_complex=is_complex)
        row = row if row.ndim else checks.namespace(row).full(size, row)
        mask[j], rows[j] = 1, checks.with_shape(f"fixed_estimates[{j}]", row, (size,), "one value per parameter")
    return Pinned(mask, checks.as_floats(checks.namespace(rows).stack(rows), is_complex)) if fixed else None
