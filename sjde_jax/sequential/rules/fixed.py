"""Rules that take a number of steps chosen beforehand."""

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace
from sjde_jax._core.pytree import pytree, replace
from sjde_jax._core.types import Array, PyTree, Scalar
from sjde_jax.models.information import covers
from sjde_jax.sequential.belief import Belief, inference_in
from sjde_jax.sequential.rules.base import (
    PlannedRule,
    Rule,
    Schedule,
    as_levels,
    at_level,
    beside,
    for_many_paths,
    levels_of,
    look_times,
    makes_up_for_gains,
    needs_information,
    schedule_of,
    takes_many_paths,
)


@pytree
class FixedSample(Rule):
    """Takes `time` steps whatever the design turns out to be, then decides and estimates optimally.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> rule = sj.baselines.FixedSample(5)
        >>> result = sj.run(jax.random.key(0), model, weights, 0.6, np.full(20, 1.2), 1.0, rule=rule)
        >>> print(result.time, result.decision)
        5 1
    """

    time: Scalar

    @for_many_paths
    def step(self, state: PyTree, time: Array, belief: Belief) -> tuple[PyTree, Array]:
        return state, time >= self.time


@levels_of.register
def _(rule: FixedSample, alpha: Array | None) -> Array:
    if not checks.is_concrete(rule.time):
        return namespace(rule.time).asarray(rule.time)
    times = as_levels("time", rule.time)
    for time in times.flat:
        checks.as_count("time", time)
    return beside(alpha, times)


@at_level.register
def _(rule: FixedSample, level: Array) -> FixedSample:
    return replace(rule, time=level)


@look_times.register
def _(rule: FixedSample, max_time: int, is_on_plan: bool) -> np.ndarray:
    if not takes_many_paths(rule.step):
        return schedule_of(rule).all_times(max_time)
    return np.unique(np.minimum(schedule_of(rule).next_look(np.ravel(rule.time)), max_time)).astype(int)


@pytree
class PlannedSample(PlannedRule, FixedSample):
    """The rule of a plan for a known design. If readings go missing, it goes on until it has made up for them."""

    information: Array | None  # in `time` whole steps, as a root; None where it is counted in steps
    schedule: Schedule

    @for_many_paths
    def step(self, state: PyTree, time: Array, belief: Belief) -> tuple[PyTree, Array]:
        if self.information is None:
            return state, belief.seen >= self.time
        known = inference_in(belief)
        return state, (time >= self.time) & covers(known.model, known.information, self.information)


@makes_up_for_gains.register
@needs_information.register
def _(rule: PlannedSample) -> bool:
    return rule.information is not None


@look_times.register
def _(rule: PlannedSample, max_time: int, is_on_plan: bool) -> np.ndarray:
    own, allowed = look_times.dispatch(FixedSample)(rule, max_time, is_on_plan), rule.schedule.all_times(max_time)
    return own if is_on_plan else allowed[allowed >= own[0]]
