"""The Shiryaev-Roberts statistic, as a filter that the one step can run.

R sums, over the starts k and the changes i, the evidence for that change at k over that for none. Each step adds a new
start with the weight 1, shared among the changes, and multiplies every weight by its reading's likelihood ratio. Under
H0 that ratio has the mean 1, so R less the number of readings is a martingale.

Each start has a copy of the model's filter in a slot. Where all the hypotheses are known values none is needed, and
all starts share one slot. Slots lie on the first axis of an array.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import namespace, rounded, trailing
from sjde_jax._core.compiling import compiled
from sjde_jax._core.hypotheses import largest, total
from sjde_jax._core.linalg import computed_once, squared_norm
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Filter, FilterState, filter_of
from sjde_jax.models.posteriors import Evidence, Moments, Pinned
from sjde_jax.models.predictive import Predictive, predictive_of
from sjde_jax.monitoring import slots

NOTHING = -1e30  # the log of a weight of 0
_FOREVER = 2**30  # steps, for which the filter under H0 must keep its digits


class ChangeGains(NamedTuple):
    own: PyTree  # in the form of the model's filter
    is_seen: Array  # whether the step has any reading


class SlotDesigns(NamedTuple):
    step: Array  # [1], within the slots' schedule; in a simulation, since the start
    slots: PyTree
    quiet: PyTree  # of the filter that has seen every reading, if H0 has memory


class SlotFactors(NamedTuple):
    gains: ChangeGains
    step: Array
    slots: PyTree
    quiet: PyTree


class Starts(NamedTuple):
    """The likeliest start among those whose weight a slot holds."""

    log_weights: Array
    ages: Array


class SlotReadings(NamedTuple):
    log_weights: Array  # [slots, J - 1, P]
    slots: PyTree
    quiet: PyTree
    starts: Starts | None
    true_log_ratios: Array | None  # [J - 1, P], in a simulation, since the true change


@pytree
class ChangeFilter:
    """Its log evidence is that of each change's share of R. H0 is never decided, so it has none."""

    predictive: Predictive
    each: Filter  # of a start
    quiet: Filter
    example: Gains
    # In a simulation, the step of the change. One more slot then begins there, and gives the exact posterior.
    true_start: Array | None
    levels: int = static()  # of slots; 0 if the hypotheses are known values
    has_memory: bool = static()  # under H0
    on_real_data: bool = static()

    @classmethod
    def of(cls, model: Model, example: Gains, levels: int, has_memory: bool, true_start: int | None) -> "ChangeFilter":
        each, on_real_data = filter_of(model), true_start is None
        quiet = filter_of(model, _FOREVER, on_real_data=on_real_data)
        start = None if on_real_data else np.asarray(true_start, np.int32)
        return rounded(cls(predictive_of(model), each, quiet, example, start, levels, has_memory, on_real_data))

    @property
    def pinned(self) -> Pinned | None:
        return self.each.pinned

    @property
    def origin(self) -> Array:
        return self.each.origin

    @property
    def _num_slots(self) -> int:
        return slots.num_slots(self.levels) or 1

    def start(self, H: Gains) -> FilterState:
        xp, fresh, quiet = namespace(self), FilterState(None, None), FilterState(None, None)
        if self.levels:
            count = self._num_slots + (not self.on_real_data)
            fresh = jax.tree.map(
                lambda x: namespace(x).broadcast_to(x, (count, *x.shape)), self.each.start(self.example)
            )
        if self.has_memory:
            quiet = self.quiet.start(self.example)
        shape = self._num_slots, self.predictive.model.num_hypotheses - 1, 1
        weights = xp.full(shape, NOTHING, self.origin.real.dtype)
        starts, ratios = (
            (Starts(weights, xp.zeros(shape, np.int32)), None) if self.on_real_data else (None, 0 * weights[0])
        )
        return FilterState(
            SlotDesigns(xp.zeros(1, np.int32), fresh.of_design, quiet.of_design),
            SlotReadings(weights, fresh.of_readings, quiet.of_readings, starts, ratios),
        )

    def gains(self, Hs: Gains, observed: Array | None, count: Array) -> ChangeGains:
        is_seen: Any = np.ones(1, bool) if observed is None else observed.reshape(-1, observed.shape[-1]).any(0)
        return ChangeGains(self.each.gains(Hs, observed, count), is_seen)

    def reading(self, ys: Array, Hs: Gains, observed: Array | None) -> PyTree:
        return self.quiet.reading(ys, Hs, observed)

    def prepare(self, of_design: SlotDesigns, gains: ChangeGains, for_many: bool) -> tuple[SlotDesigns, SlotFactors]:
        step = of_design.step + 1
        step = step % slots.memory(max(self.levels, 1)) if self.on_real_data else step
        if not self.levels:
            return of_design._replace(step=step), SlotFactors(gains, step, None, None)
        return _prepared(self, of_design._replace(step=step), gains, for_many=for_many)

    def _restarted(self, step: Array, states: PyTree, fresh: PyTree, quiet: PyTree) -> PyTree:
        """One part of the slots' states, with this step's start in its slot."""
        numbers = np.arange(self._num_slots + (not self.on_real_data))
        is_new = numbers == slots.turnover(step[0], self.levels)[0]
        if not self.on_real_data:
            is_new = is_new | ((numbers == self._num_slots) & (step[0] == self.true_start))
        fresh = self.predictive.after_a_change(fresh, quiet)
        return jax.tree.map(
            lambda new, old: jnp.where(trailing(is_new, new.ndim), new, old).astype(old.dtype), fresh, states
        )

    def update(self, factors: SlotFactors, of_readings: SlotReadings, reading: Array) -> SlotReadings:
        predictive, (weights, states, quiet, starts, true_ratios) = self.predictive, of_readings
        if self.levels:
            states = self._restarted(factors.step, states, self.each.start(self.example).of_readings, quiet)
            states, densities = jax.vmap(lambda own, state: predictive.updated(self.each, own, state, reading))(
                factors.slots, states
            )
        if self.has_memory:
            quiet, unchanged = predictive.updated(self.quiet, factors.quiet, quiet, reading)
        else:
            unchanged = predictive.without_memory(self.each, factors.gains.own, reading)
        ratios = computed_once((densities if self.levels else unchanged[None])[:, 1:] - unchanged[0])
        ratios = jnp.clip(ratios, NOTHING, -NOTHING)  # a reading may be impossible under some hypotheses
        # A step with no reading starts nothing, or a long gap would raise the alarm.
        new = jnp.where(jnp.asarray(factors.gains.is_seen), -np.log(weights.shape[1]), NOTHING).astype(weights.dtype)
        weights = self._with_start(factors.step, weights, new, _log_sum) + ratios[: self._num_slots]
        if starts is not None:
            likeliest, ages = self._with_start(factors.step, starts, Starts(new, np.zeros((), np.int32)), _likelier)
            starts = Starts(likeliest + ratios, jnp.minimum(ages, _FOREVER) + 1)
        if true_ratios is not None:
            true_ratios = namespace(ratios).where(factors.step > self.true_start, true_ratios, 0) + ratios[-1]
        return SlotReadings(computed_once(weights), states, quiet, starts, true_ratios)

    def _with_start(self, step: Array, held: PyTree, new: PyTree, merged: Any) -> PyTree:
        if not self.levels:
            return merged(held, new)
        slot, heir = slots.turnover(step[0], self.levels)
        inherited = merged(*(jax.tree.map(lambda x, k=k: jnp.asarray(x)[k], held) for k in (heir, slot)))
        numbers = trailing(np.arange(self._num_slots), 2)
        return jax.tree.map(
            lambda old, own, both: jnp.where(numbers == slot, own, jnp.where(numbers == heir, both, old)),
            held,
            new,
            inherited,
        )

    def _posteriors_by_slot(self, state: FilterState) -> tuple[Array, Array]:
        """The means and the MMSE under the changes."""
        if self.levels:
            found = jax.vmap(self.each.evidence)(FilterState(state.of_design.slots, state.of_readings.slots)).posteriors
            return found.means[:, 1:], found.mmse[:, 1:]
        known = self.each.evidence(self.each.start(self.example)).posteriors
        return known.means[None, 1:], 0 * known.mmse[None, 1:]

    def evidence(self, state: FilterState) -> Evidence:
        weights, count = state.of_readings.log_weights, self._num_slots
        (means, mmse), log_shares = (x[:count] for x in self._posteriors_by_slot(state)), weights[0]
        if self.levels:
            top = computed_once(weights.max(0))
            shares = computed_once(jnp.exp(weights - top))
            mass = computed_once(shares.sum(0))
            log_shares, mean = top + jnp.log(mass), computed_once((shares[:, :, None] * means).sum(0) / mass[:, None])
            means, mmse = mean[None], ((shares * (mmse + squared_norm(means - mean, 2))).sum(0) / mass)[None]
        return Evidence(_with_H0(Moments(log_shares, means[0], mmse[0])), self.pinned, self.origin)

    def true_posteriors(self, state: FilterState) -> Moments:
        """Under the changes, given the step at which the change came."""
        means, mmse = self._posteriors_by_slot(state)
        return Moments(state.of_readings.true_log_ratios, means[-1], mmse[-1])

    def age_of_change(self, state: FilterState, decision: Array) -> Array:
        """[P]: how many steps the likeliest start of the decided change has seen."""
        likeliest, ages = state.of_readings.starts
        own = jnp.where(np.arange(1, ages.shape[1] + 1)[:, None] == decision, likeliest, 2 * NOTHING)
        if own[..., 0].size == 1:
            return ages[0, 0]
        own, ages = (x.reshape(-1, x.shape[-1]) for x in jnp.broadcast_arrays(own, ages))
        return jnp.take_along_axis(ages, own.argmax(0)[None], 0)[0]

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        count = self.predictive.model.num_hypotheses
        return (
            (self._num_slots + 2) * (self.each.floats_per_path(H, shares_design) + 4 * count)
            if self.levels
            else 16 * count
        )


@compiled
def _prepared(
    filter: ChangeFilter, of_design: SlotDesigns, gains: ChangeGains, *, for_many: bool
) -> tuple[SlotDesigns, SlotFactors]:
    step, states, quiet = of_design
    states = filter._restarted(step, states, filter.each.start(filter.example).of_design, quiet)
    states, factors = jax.vmap(
        lambda one: filter.each.prepare(one, gains.own, for_many),
        axis_size=filter._num_slots + (not filter.on_real_data),
    )(states)
    quiet, of_quiet = filter.quiet.prepare(quiet, gains.own, for_many) if filter.has_memory else (None, None)
    return SlotDesigns(step, states, quiet), SlotFactors(gains, step, factors, of_quiet)


def _log_sum(first: jax.Array, second: jax.Array) -> Array:
    return jnp.maximum(first, second) + jnp.log(1 + jnp.exp(-abs(first - second)))


def _likelier(first: Starts, second: Starts) -> Starts:
    return jax.tree.map(lambda x, y: jnp.where(first.log_weights > second.log_weights, x, y), first, second)


def _with_H0(changes: Moments) -> Moments:
    """Which has no evidence. Its mean stands for nothing, and is put where it adds no loss."""
    log_evidence, means, mmse = changes
    first = jnp.full_like(log_evidence[:1], 4 * NOTHING), means[:1], mmse[:1]
    return Moments(*(jnp.concatenate(pair) for pair in zip(first, changes, strict=True)))


def log_statistic(log_evidence: Array) -> Array:
    """log R."""
    if len(log_evidence) == 2:
        return log_evidence[1]
    xp, top = namespace(log_evidence), largest(log_evidence)
    return top + xp.log(total(xp.exp(log_evidence - top)))
