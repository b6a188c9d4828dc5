"""The one step: filter a reading, judge the posteriors, and ask the rule.

Streams, runs, replays, simulations and a plan's verdict all go through `Procedure.step`, with one path or many on the
last axis of every array. It is written against the array namespace, so it runs in NumPy or compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import chex
import jax
import numpy as np

from sjde_jax._core.arrays import namespace, to_host, trailing
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import pick
from sjde_jax._core.linalg import matmul
from sjde_jax._core.paths import path_by_path, with_paths_axis
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.decision.stated import stated_in
from sjde_jax.decision.weights import DETECTION, SEPARATED, Weights, form_of
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Filter, FilterState, ResumableFilter, filter_of
from sjde_jax.models.likelihood import fixed_values_of
from sjde_jax.models.statistics import Statistics
from sjde_jax.sequential.belief import as_belief
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.designs import Design
from sjde_jax.sequential.gains import PlannedGains
from sjde_jax.sequential.inference import Context, Inference
from sjde_jax.sequential.mixed import PathMixture
from sjde_jax.sequential.policy import Policy
from sjde_jax.sequential.rules.base import (
    PlannedRule,
    Rule,
    makes_up_for_gains,
    needs_information,
    schedule_of,
    takes_many_paths,
)
from sjde_jax.sequential.rules.sjde import SJDE, criterion_of, stops_on_cost

_NO_SEED = np.zeros(2, np.uint32)
_GROUPS = 8  # a state cannot have one count for each reading, as it is made before their number is known
_LEAST_SHARE = 1 / 4  # of the average, that every group must have had. A rule's clock goes by that average


class Progress(NamedTuple):
    """The part of a path's state that depends only on its H and on which readings were missing."""

    time: Array
    seen: Array  # each step counts by the share of its readings that was not missing
    strength: PyTree  # of the gains, per step; None unless a plan expects some
    of_design: PyTree  # the filter's
    gaps: PyTree = None  # [groups, P]: the steps that each group of readings has missed, under a plan on real data

    def after(self, steps: Array, seen: Array, strength: Array | None, of_design: PyTree) -> "Progress":
        """`seen` and `strength` are the totals of these further steps."""
        time, real = self.time + steps, self.seen.dtype
        if strength is not None:
            surplus = strength - steps.astype(real) * self.strength
            strength = (self.strength + surplus / namespace(time).maximum(time, 1)).astype(self.strength.dtype)
        return Progress(time, self.seen + seen.astype(real), strength, of_design, self.gaps)


class State(NamedTuple):
    progress: Progress
    of_readings: PyTree  # the filter's
    memory: PyTree  # the rule's
    stop_time: Array | None  # if a search has found it ahead
    choosing: PyTree = None  # the policy's, on a menu

    @property
    def of_filter(self) -> FilterState:
        return FilterState(self.progress.of_design, self.of_readings)

    def without_progress(self) -> "State":
        """For paths that share it, and are given it with each step."""
        return self._replace(progress=None)  # type: ignore[arg-type]


class Prepared(NamedTuple):
    """All that a step can work out before its readings."""

    progress: Progress
    factors: PyTree


class Stepped(NamedTuple):
    state: State
    belief: Inference
    stops: Array  # by the rule's own choice


@pytree
class Procedure:
    """A model's filter, weights and a rule. With `num_levels`, the rule holds so many levels that run at once."""

    model: Model
    weights: Weights
    rule: Rule
    filter: Filter
    seed: Seed  # of the draws of C_t
    alpha: PyTree  # None for a rule that needs none
    planned_gains: PlannedGains | None  # against which each path's own are measured
    form: str = static()
    num_levels: int = static(default=0)
    on_real_data: bool = static(default=False)
    choices_kept: int = static(default=0)  # for so many steps, on a menu
    mixture: Any = None  # the `PathMixture` that simulated paths come from, if not from the priors alone

    @classmethod
    def of(
        cls,
        model: Model,
        weights: Weights,
        rule: Rule,
        max_time: int,
        *,
        seed: Seed = _NO_SEED,
        alpha: Array | None = None,
        on_real_data: bool = False,
        mixture: PathMixture | None = None,
    ) -> "Procedure":
        """Real readings may hold outliers, and have other gains than those planned."""
        is_tracked = needs_information(rule) and not stops_on_cost(rule)
        filter = filter_of(model, max_time, tracks_information=is_tracked, on_real_data=on_real_data)
        filter = fixed_values_of(model).tracking(filter) if stated_in(weights) else filter
        form, gains = form_of(model, weights.b), schedule_of(rule).planned_gains
        form = DETECTION if form == SEPARATED and not np.any(np.asarray(weights.b)) else form
        gains = gains if gains and (on_real_data or gains.sets_clock) else None
        kept = policy.choices_kept if on_real_data and (policy := schedule_of(rule).policy) else 0
        return cls(model, weights, rule, filter, seed, alpha, gains, form, 0, on_real_data, kept, mixture)

    @property
    def policy(self) -> Policy | None:
        return schedule_of(self.rule).policy

    @property
    def __needs_jax__(self) -> bool:
        return self.model.__needs_jax__

    @property
    def takes_many_paths(self) -> bool:
        """Whether the rule needs no `vmap`, so that NumPy can run it on many paths, at many levels."""
        rule = self.rule
        is_stepped = takes_many_paths(rule.step) or stops_on_cost(rule)
        return is_stepped and takes_many_paths(rule.decide)

    @property
    def needs_means(self) -> bool:
        """To decide, and to know the risk."""
        return self.form not in (SEPARATED, DETECTION)

    def criterion(self, design: Design | None = None) -> Criterion:
        """Of a rule that stops on the cost."""
        return criterion_of(cast(SJDE, self.rule), self.model, self.weights, design)

    def start(self, H: Gains, stats: Statistics | None = None) -> State:
        """Before any data, for one path. `H` is an example of one step's, unless empty statistics are given."""
        xp, real, gains = namespace(self), self.weights.a.dtype, self.planned_gains
        filter, policy = cast(ResumableFilter, self.filter), self.policy
        H, choosing = (policy.example, policy.start(self.choices_kept, self.on_real_data)) if policy else (H, None)
        of_design, of_readings = filter.start(H) if stats is None else filter.resumed(stats)
        strength = None if gains is None else xp.zeros((gains.least.shape[1], 1), real)
        gaps = xp.zeros((2 * _GROUPS, 1), real) if self.on_real_data and isinstance(self.rule, PlannedRule) else None
        progress = Progress(xp.zeros(1, np.int32), xp.zeros(1, real), strength, of_design, gaps)
        return State(progress, of_readings, with_paths_axis(self.rule.init()), None, choosing)

    def prepare(self, progress: Progress, gains: PyTree, count: Array, for_many: bool = False) -> Prepared:
        """For `count` steps with these gains, and no reading missing."""
        strength = None if self.planned_gains is None else self.filter.strength(gains)
        of_design, factors = self.filter.prepare(progress.of_design, gains, for_many)
        return Prepared(progress.after(count, count, strength, of_design), factors)

    def take_in(self, state: State, ys: Array, Hs: Gains, observed: Array | None) -> tuple[Prepared, Array]:
        """What `step` needs of one recorded step, [1, ..., P]. `observed` marks the readings that are not missing."""
        xp, progress, strength = namespace(state, ys), state.progress, None
        one = xp.ones(1, np.int32)
        gains, reading = self.filter.gains(Hs, observed, one), self.filter.reading(ys, Hs, observed)
        if observed is None:
            return self.prepare(progress, gains, one), reading
        is_seen = observed.reshape(-1, observed.shape[-1]).astype(progress.seen.dtype)
        share = is_seen.mean(0)
        if progress.gaps is not None:
            progress = progress._replace(gaps=progress.gaps + matmul(_groups(len(is_seen), is_seen.dtype), 1 - is_seen))
        if self.planned_gains is not None:
            given = self.filter.strength(self.filter.gains(Hs, None, one))
            usual = self.planned_gains.usual(progress.time + one)
            strength = xp.where(self.filter.is_blank(Hs, observed), usual, given)
        of_design, factors = self.filter.prepare(progress.of_design, gains, False)
        return Prepared(progress.after(one, share, strength, of_design), factors), reading

    def observe(self, state: State, prepared: Prepared, reading: Array) -> State:
        of_readings = self.filter.update(prepared.factors, state.of_readings, reading)
        return state._replace(progress=prepared.progress, of_readings=of_readings)

    def belief(self, state: State) -> Inference:
        progress, gains = state.progress, self.planned_gains
        evidence = self.filter.evidence(state.of_filter)
        chex.assert_shape(evidence.posteriors.log_evidence, (self.model.num_hypotheses, None))
        if self.num_levels:
            evidence = evidence._replace(posteriors=jax.tree.map(lambda x: x[..., None, :], evidence.posteriors))
        rate = np.ones(1, progress.seen.dtype) if gains is None else gains.clock_rate(progress.time, progress.strength)
        context = Context(self.filter, self.seed, self.alpha, rate)
        return Inference(self.model, self.weights, self.form, evidence, progress.seen, state.of_filter, context)

    def step(self, state: State, prepared: Prepared, reading: Array) -> Stepped:
        before, state = state.progress, self.observe(state, prepared, reading)
        belief, time = self.belief(state), state.progress.time
        if policy := self.policy:
            is_missing = state.progress.seen == before.seen
            choosing = policy.after(state.choosing, time, is_missing, belief.filter_state, belief.evidence.posteriors)
            state = state._replace(choosing=choosing)
        if state.stop_time is None:
            memory, stops = ask(self.rule.step, belief, state.memory, time)
        else:
            memory, stops = state.memory, time >= state.stop_time
        if stops.ndim > 1 + bool(self.num_levels):
            raise InputError("A rule's step must give its state and one flag, whether to stop.")
        stops = stops.astype(bool) & schedule_of(self.rule).allows(time) & belief.is_determined
        if (limits := schedule_of(self.rule).mmse_limits) is not None and state.progress.gaps is not None:
            is_low = belief.evidence.posteriors.mmse <= trailing(limits, belief.log_evidence.ndim - 1)
            stops = stops & (~state.progress.gaps.any(0) | pick(is_low, belief.optimal.decision))
        return Stepped(state._replace(memory=memory), belief, stops)

    def decide(self, memory: PyTree, belief: Inference) -> tuple[Array, Array]:
        """What the rule reports if the path ends now. The decision is -1 if the input was invalid."""
        decision, estimate = ask(self.rule.decide, belief, memory)
        if decision.ndim != 1 + bool(self.num_levels) or estimate.shape[: -decision.ndim] != (self.model.num_params,):
            raise InputError("A rule's decide must give one hypothesis and an estimate of shape [N].")
        xp = namespace(decision, belief.log_evidence)
        is_valid = belief.is_valid & (decision >= 0) & (decision < self.model.num_hypotheses)
        return xp.where(is_valid, decision, -1).astype(np.int32), estimate

    def is_off_plan(self, progress: Progress, is_cut_off: Array) -> Array:
        """Whether the gains were not the planned ones, so that the plan's figures do not apply."""
        gains = self.planned_gains
        if gains is None:
            return is_cut_off & False
        return gains.is_off(progress.time, progress.strength) & (is_cut_off | (not makes_up_for_gains(self.rule)))

    def is_incomplete(self, progress: Progress, is_cut_off: Array) -> Array:
        """Whether missing readings void the plan's figures: they used up its time, or fell mostly on one group."""
        if progress.gaps is None:
            return is_cut_off & False
        most = progress.gaps.max(0)
        is_lopsided = progress.time - most < _LEAST_SHARE * progress.seen
        return (is_cut_off & (most > 0)) | (is_lopsided & (not makes_up_for_gains(self.rule)))


def _groups(readings: int, dtype: np.dtype) -> np.ndarray:
    """[groups, readings], which averages them: as neighbours, and as every so many. Few readings get a group each."""
    places, numbers = np.arange(readings), np.arange(_GROUPS)[:, None]
    members = np.r_[places * _GROUPS // readings == numbers, places % _GROUPS == numbers]
    return (members / members.sum(1, keepdims=True).clip(1)).astype(dtype)


def ask(method: Callable[..., PyTree], belief: Inference, *arguments: PyTree) -> PyTree:
    """Calls a method of a rule, which may have been written for one path."""
    if takes_many_paths(method):
        return method(*arguments, as_belief(belief))
    answer = path_by_path(
        lambda own, *rest: method(*rest, as_belief(belief.of_paths(own))), belief.per_path, *arguments
    )
    return to_host(answer) if namespace(belief.log_evidence) is np else answer  # users' rules answer in JAX
