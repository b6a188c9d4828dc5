"""The `Rule` contract: when to stop, and what to report then."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, trailing
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import Extensible, replace
from sjde_jax._core.types import Array, ArrayLike, PyTree, Scalar
from sjde_jax.models.base import Model
from sjde_jax.sequential.belief import Belief
from sjde_jax.sequential.gains import PlannedGains

MAX_LEVELS = 256
Method = TypeVar("Method", bound=Callable[..., PyTree])


def for_many_paths(method: Method) -> Method:
    """Marks a method that takes a belief with or without axes of paths, in NumPy or JAX. The rest go through `vmap`."""
    method.takes_many_paths = True  # type: ignore[attr-defined]
    return method


def takes_many_paths(method: Callable[..., PyTree]) -> bool:
    return hasattr(method, "takes_many_paths")


def count_up_to(times: Array, clock: Scalar) -> Array:
    """How many of the increasing times have come."""
    xp = namespace(times, clock)
    if xp is np:
        return np.searchsorted(times, clock, "right").astype(np.int32)
    return (trailing(times, np.ndim(clock)) <= xp.asarray(clock)[None]).sum(0, dtype=np.int32)


class Schedule(NamedTuple):
    """When a plan may stop, when it must, and the gains that it expects or chooses."""

    max_time: Scalar = np.int32(2**31 - 1)
    looks: Array | None = None  # increasing, and ending at max_time
    planned_gains: PlannedGains | None = None
    policy: PyTree = None  # the `Policy` that chooses its H, on a menu
    mmse_limits: Array | None = None  # [J]. If x moves, a run that has missed readings waits until its MMSE is so low

    def allows(self, time: Array) -> Array | bool:
        return True if self.looks is None else self.next_look(time) == time

    def next_look(self, time: Scalar) -> Scalar:
        """The first time from this one on at which it may stop."""
        if self.looks is None:
            return time
        xp = namespace(self.looks, time)
        earlier = count_up_to(self.looks, time - 1)
        return xp.asarray(self.looks)[xp.minimum(earlier, len(self.looks) - 1)]

    def for_any_gains(self) -> "Schedule":
        return self._replace(planned_gains=self.planned_gains and replace(self.planned_gains, is_binding=False))

    def all_times(self, max_time: int) -> np.ndarray:
        return np.arange(1, max_time + 1) if self.looks is None else np.asarray(self.looks)


class Rule(Extensible, abc.ABC):
    """When to stop and what to report. Pass one as `rule=` to `run`, `stream` or `simulate`.

    A subclass writes `step`, and perhaps `init` and `decide`, with `jax.numpy`. Attributes that hold floats or arrays
    may be traced and change without compiling again; the others are fixed.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> class AfterThree(sj.Rule):
        ...     def step(self, state, time, belief):
        ...         return state, time >= 3
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> print(sj.run(jax.random.key(0), model, weights, None, np.ones(20), 1.0, rule=AfterThree()).time)
        3
    """

    def init(self) -> PyTree:
        """The state before any data: a pytree of arrays, whose shapes and types `step` must keep."""
        return ()

    @abc.abstractmethod
    def step(self, state: PyTree, time: Array, belief: Belief) -> tuple[PyTree, Array]:
        """The next state and whether to stop, after the reading of step `time` = 1, 2, ..."""

    @for_many_paths
    def decide(self, state: PyTree, belief: Belief) -> tuple[Array, Array]:
        """The decision and the estimate [N] if the run ends now. By default they are the optimal ones."""
        return belief.decision, belief.estimate


class PlannedRule(Rule):
    """The rule of a plan."""

    schedule: Schedule


def schedule_of(rule: Rule) -> Schedule:
    return rule.schedule if isinstance(rule, PlannedRule) else Schedule()


def trusts_weights(rule: Rule) -> bool:
    """Whether it decides by weights that no plan's verdict has checked."""
    return not isinstance(rule, PlannedRule) and type(rule).decide is Rule.decide


# What else the engine asks of a rule. The answers here are for a user's own; the package's rules register theirs.


@functools.singledispatch
def needs_information(rule: Rule) -> bool:
    """A user's rule may call one that does."""
    return not takes_many_paths(rule.step)


@functools.singledispatch
def makes_up_for_gains(rule: Rule) -> bool:
    """Whether it goes on until it has the information that it needs, so that only being cut off can fail it."""
    return False


@functools.singledispatch
def look_times(rule: Rule, max_time: int, is_on_plan: bool) -> np.ndarray:
    """Every time at which `step` must be asked, if no reading is missing. The steps between may be pooled."""
    return schedule_of(rule).all_times(max_time)


@functools.singledispatch
def check_rule(rule: Rule, model: Model) -> None:
    """Raises if the rule cannot serve this model."""


@functools.singledispatch
def levels_of(rule: Rule, alpha: Array | None) -> Array:
    """A *level* is one value of a rule's threshold. A simulation may run several at once, or one number alone."""
    return np.zeros(()) if alpha is None else alpha


@functools.singledispatch
def at_level(rule: Rule, level: Array) -> Rule:
    """The rule at one level, or at a column [L, 1] of them, whose results then have that axis too."""
    return rule


def as_rule(rule: object) -> Rule:
    return checks.as_instance(
        "rule", rule, Rule, "sj.SJDE(), a plan's rule, one from sj.baselines, or your own sj.Rule"
    )


def as_levels(name: str, value: ArrayLike) -> np.ndarray:
    levels = checks.non_negative(name, checks.as_numbers(name, value))
    if levels.ndim > 1 or not 1 <= levels.size <= MAX_LEVELS:
        raise InputError(f"{name} has shape {levels.shape}. Give one number, or a list of up to {MAX_LEVELS}.")
    return levels


def beside(alpha: Array | None, levels: Scalar) -> Array:
    if alpha is None or alpha.ndim == 0:
        return namespace(levels).asarray(levels)
    if np.shape(levels) not in ((), alpha.shape):
        raise InputError(
            f"The rule has {np.size(levels)} settings, but there are {len(alpha)} alphas. Give one for each."
        )
    return np.broadcast_to(levels, alpha.shape)
