"""Which option of a menu to measure next: the one with the greatest index.

An option's index is the progress that it promises for each unit of its cost, in two parts. For detection, each of the
likeliest hypotheses is supposed true in turn. It then has some log odds still to gain on each rival, and the rivals
that would take longest count most. For estimation, progress is the priced fall in the MMSE. Each part is measured
against the best option's, and counts as far as it is still needed.

The constants here are part of the stored plan's format.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, quietly, rounded, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import first_largest, largest, pick, total
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import take_paths
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array, ArrayLike, PyTree, Scalar
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.forecast import Forecaster, forecaster_of
from sjde_jax.models.posteriors import Posteriors
from sjde_jax.models.shapes import shapes_of
from sjde_jax.sequential.menu import Menu, as_options

AS_ASKED = -1  # in place of an option's number
_LEAST, _LEAST_PROB, _LEAST_RATE = 1e-30, 1e-12, 1e-9  # keep ratios finite in float32
# These three and `Style.plain` came nearest to dynamic programming on small menus.
_ODDS_PER_RISK = 2  # the odds to gain on a rival, over its priced odds times the best rate against it
_RATE_POWER = 0.5  # a distance counts for more where even the best option gives little
_WORTH_ESTIMATING = 1.5  # estimation is fully needed once an option saves so many times its cost
_DIVERGENCE_PER_DISTANCE = 4  # Kullback and Leibler's, between Gaussians of one variance
_TIE_BREAK = 1e-4  # between the first option and the last, so that rounding does not decide
_PATIENCE = 2  # missing readings in a row, after which their option sits out a step
_SAME = 1e-5  # a relative difference in H that is only rounding


class Style(NamedTuple):
    """The constants of the index that a plan carries. A planner may tune them."""

    focus: Array  # a rival counts by this power of the time that it would take
    saturation: Array  # with log odds n to gain, a distance d counts as d / (1 + saturation d / n)
    balance: Array  # the weight of estimation, beside that of detection
    patience: Array  # detection is half needed where it saves so many times its cost in error risk
    deadline_factor: Array  # a step costs at least this many times the cost still to go, over the steps that are left
    biases: Array  # [K], factors on the indices
    takes_turns: Array  # if positive, the indices are ignored

    @classmethod
    def plain(cls, options: int) -> "Style":
        """Where the tuning starts."""
        focus, saturation, balance, patience, deadline_factor = map(np.array, (1.0, 2.0, 0.4, 2.5, 2.0))
        return cls(focus, saturation, balance, patience, deadline_factor, np.ones(options), np.zeros(()))


class Choosing(NamedTuple):
    """The policy's part of a path's state. What a run does not need is None."""

    choice: Array
    spent: Array
    is_used: Array | None  # [K, P]
    history: Array | None  # [steps, P]
    counts: Array | None  # [K, P]
    misses: Array | None
    has_strayed: Array | None  # from what the policy asked for


class TradeOff(NamedTuple):
    """The prices by which detection and estimation compete for a step. Both are [J]."""

    errors: Array
    losses: Array


class _Detection(NamedTuple):
    progress: Array  # [K, P], by one step of each option
    risk_saved: Array  # [P], by the best options, for each unit of their cost
    cost_to_go: Array  # [P], roughly


@pytree
class Policy:
    menu: Menu
    error_weights: Array  # [J], which say how far each rival must be beaten
    trade_off: TradeOff | None  # unless no loss is priced
    style: Style
    first: Array  # the choice before any data
    unit: Array  # the cost that the plan's weights count as one step
    max_time: Scalar
    num_supposed: int = static()  # how many of the likeliest hypotheses are supposed true in turn
    options: Array | None = None  # in the model's standard shape
    forecaster: Forecaster | None = None
    reading_ndim: int = static(default=0)
    choices_kept: int = static(default=0)  # by a run on real data

    @property
    def floats_per_path(self) -> int:
        pairs = self.num_supposed * len(self.error_weights)
        return cast(Forecaster, self.forecaster).floats_per_path + (6 + pairs) * len(self.menu.costs)

    @property
    def example(self) -> Array:
        return cast(Array, self.options)[0]

    @quietly()
    def for_model(self, model: Model) -> "Policy":
        options = to_host(as_options(self.menu, model))
        parts = rounded({"options": options, "forecaster": forecaster_of(to_host(model), to_host(options))})
        reading_ndim = len(shapes_of(model).reading(options[0]).shape)
        return replace(self, **parts, reading_ndim=reading_ndim, choices_kept=int(self.max_time))

    def measuring(self, last: Choosing, number: Array) -> Choosing:
        """Once a user has said which option a reading is of."""
        choice = namespace(last, number).where(number == AS_ASKED, last.choice, number).astype(np.int32)
        return last._replace(choice=choice, has_strayed=last.has_strayed | (choice != last.choice))

    def start(self, history: int, on_real_data: bool) -> Choosing:
        """A study keeps a history and counts, and a run of real readings a history and what went wrong."""
        xp, size, real = namespace(self), len(self.menu.costs), self.unit.dtype
        return Choosing(
            xp.asarray(self.first, np.int32)[None],
            xp.zeros(1, real),
            None if self.menu.repeat else xp.zeros((size, 1), bool),
            xp.full((history, 1), -1, np.int32) if history else None,
            xp.zeros((size, 1), real) if history and not on_real_data else None,
            xp.zeros(1, np.int32) if on_real_data else None,
            xp.zeros(1, bool) if on_real_data else None,
        )

    def cost_of(self, choice: Array) -> Array:
        return take_paths(namespace(self, choice).asarray(self.menu.costs), choice)

    def after(
        self, last: Choosing, time: Array, is_missing: Array, state: FilterState, posteriors: Posteriors
    ) -> Choosing:
        """Once `last.choice` has been measured."""
        xp, (choice, spent, is_used, history, counts, misses, has_strayed) = namespace(self, state), last
        is_own = np.arange(len(self.menu.costs), dtype=np.int32)[:, None] == choice
        is_used = None if is_used is None else is_used | is_own
        scores = self.scores(choice, time, state, posteriors, is_used)
        if misses is not None:
            misses = xp.where(is_missing, misses + 1, 0)
            scores = xp.where(is_own & (misses >= _PATIENCE), -1, scores)
        if is_used is not None:
            scores = xp.where(is_used, -2, scores)
        if history is not None:
            history = xp.where(np.arange(1, len(history) + 1, dtype=np.int32)[:, None] == time, choice, history)
        counts = None if counts is None else counts + is_own
        return Choosing(best_of(scores), spent + self.cost_of(choice), is_used, history, counts, misses, has_strayed)

    def scores(
        self, last: Array, time: Array, state: FilterState, posteriors: Posteriors, is_used: Array | None = None
    ) -> Array:
        """[K, P], none of them negative."""
        xp, style, count = namespace(self, state), self.style, len(self.menu.costs)
        forecast = cast(Forecaster, self.forecaster).forecast(state, posteriors, self.trade_off is not None)
        evidence = xp.exp(posteriors.log_evidence - largest(posteriors.log_evidence))
        probs = computed_once(xp.maximum(evidence / total(evidence), _LEAST_PROB))
        costs = (self.menu.costs / self.unit)[:, None]
        costs = costs if is_used is None else xp.where(is_used, np.inf, costs)
        progress, risk_saved, cost_to_go = self._for_detection(forecast.laws, probs, 1 / costs)
        # An option that is cheap but weak would not get there before max_time.
        steps_left = xp.maximum(self.max_time - time, 1).astype(probs.dtype)
        per_cost = 1 / xp.maximum(costs, style.deadline_factor * cost_to_go / steps_left)
        scores = computed_once(progress * per_cost)
        if self.trade_off is not None and forecast.drops is not None:
            priced = len(probs) * self.trade_off.losses[:, None] * probs
            loss_saved = computed_once(total(priced[:, None] * forecast.drops) * per_cost)
            detection = scores / (largest(scores) + _LEAST) * (risk_saved / (risk_saved + style.patience))
            scores = detection + style.balance * loss_saved / xp.maximum(largest(loss_saved), _WORTH_ESTIMATING)
        numbers = np.arange(count, dtype=np.int32)[:, None]
        factors = style.biases[:, None] * (1 - _TIE_BREAK / count * numbers).astype(scores.dtype)
        in_turn = (count - (numbers - last - 1) % count).astype(scores.dtype)
        return xp.where(style.takes_turns > 0, in_turn, xp.where(scores > _LEAST, scores, _LEAST) * factors)

    def _for_detection(self, laws: PyTree, probs: Array, per_cost: Array) -> _Detection:
        xp, style, count = namespace(self, probs), self.style, len(probs)
        risks = count * self.error_weights[:, None] * probs  # a step costs 1 / J in the weights' units
        at_stake = risks if self.trade_off is None else count * self.trade_off.errors[:, None] * probs
        progress = saved = to_go = xp.zeros((), probs.dtype)
        for hypothesis in self._supposed(probs):
            own_prob, own_stake, own_law = jax.tree.map(lambda x, i=hypothesis: _entry(x, i), (probs, at_stake, laws))
            distances = computed_once(cast(Forecaster, self.forecaster).distance(own_law, laws))  # [J, K, P]
            rates = largest(xp.moveaxis(distances * per_cost, 1, 0)) + _LEAST_RATE
            is_rival = np.arange(count, dtype=np.int32)[:, None] != hypothesis
            to_gain = computed_once(xp.where(is_rival, xp.log1p(_ODDS_PER_RISK * risks / own_prob * rates), 0))
            times = to_gain / rates
            urgency = (times / (largest(times) + _LEAST)) ** style.focus
            shares = computed_once(own_prob * urgency / (total(urgency) + _LEAST) / rates**_RATE_POWER * to_gain)
            useful = distances / (to_gain[:, None] + style.saturation * distances + _LEAST)
            progress = progress + total(shares[:, None] * useful)
            saved = saved + own_prob * total(xp.where(is_rival, xp.minimum(at_stake, own_stake) * rates, 0))
            to_go = to_go + own_prob * largest(times)
        return _Detection(progress, _DIVERGENCE_PER_DISTANCE * saved, to_go / _DIVERGENCE_PER_DISTANCE)

    def _supposed(self, probs: Array) -> Iterator[Array | int]:
        """The likeliest hypotheses of each path."""
        if self.num_supposed >= len(probs):
            yield from range(len(probs))
            return
        for _ in range(self.num_supposed):
            yield (likeliest := best_of(probs))
            probs = namespace(probs).where(np.arange(len(probs), dtype=np.int32)[:, None] == likeliest, -1, probs)

    def numbers_of(self, Hs: Array) -> Array:
        """Of the options that some H [T, ...] in the model's standard shape are. Traced ones that are none get K."""
        xp, options = checks.namespace((self, Hs)), self.options
        gaps = abs(Hs[:, None] - options[None]).reshape(len(Hs), len(options), -1).max(-1)  # type: ignore[index, arg-type]
        is_known = gaps.min(1) <= _SAME * abs(Hs).reshape(len(Hs), -1).max(1)
        if is_concrete(is_known) and not is_known.all():
            raise InputError("An H is none of the menu's options. Give one of them, or its number.")
        return xp.where(is_known, gaps.argmin(1), len(gaps.T)).astype(np.int32)

    def as_numbers(self, name: str, choices: ArrayLike, shape: tuple[int, ...]) -> Array:
        numbers = checks.with_shape(name, checks.as_numbers(name, choices), shape, "one option's number for each step")
        # A result's own choices end in -1, for the steps after its stop.
        given = np.trim_zeros(numbers + 1, "b") - 1 if shape and is_concrete(numbers) else numbers
        if is_concrete(numbers) and not np.isin(given, np.arange(len(self.menu.costs))).all():
            raise InputError(f"{name} must hold the numbers of options, from 0 to {len(self.menu.costs) - 1}.")
        return (
            checks.namespace(numbers)
            .where(bool(shape) | (numbers >= 0), numbers, len(self.menu.costs))
            .astype(np.int32)
        )


def best_of(scores: Array) -> Array:
    return computed_once(first_largest(computed_once(scores))).astype(np.int32)


def _entry(values: Array, hypothesis: Array | int) -> Array:
    """Of one hypothesis, which may differ from path to path."""
    if isinstance(hypothesis, int):
        return values[hypothesis]
    return pick(namespace(values, hypothesis).broadcast_to(values, values.shape[:-1] + hypothesis.shape), hypothesis)
