"""Which option of a menu to measure next: the one with the greatest index.

An option's index is the progress that it promises for each unit of its cost, in two parts. For detection, each
hypothesis counts by its evidence, and asks for the Bhattacharyya distance from its likeliest rivals. For estimation, it
is the priced fall in the MMSE. Each part is measured against the best option's, and counts as far as it is still
needed. The constants here are part of the stored plan's format.
"""

import itertools
from typing import NamedTuple, cast

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, rounded, take, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import first_largest, largest, pick, total
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import take_paths
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array, ArrayLike, PyTree
from sjde_jax.models import contract
from sjde_jax.models.base import Model
from sjde_jax.models.belief import Posteriors
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.forecast import Forecast, Forecaster
from sjde_jax.sequential.menu import Menu, as_options

AS_ASKED = -1  # in place of an option's number
MOST_PAIRED = 4  # hypotheses; with more, only the pairs that hold the likeliest count
_LEAST = 1e-30
_DIVERGENCE_PER_DISTANCE = 4  # Kullback and Leibler's, between Gaussians of one variance
_TIE_BREAK = 1e-4  # between the first option and the last, so that rounding does not decide
_PATIENCE = 2  # missing readings in a row, after which their option sits out a step
_SAME = 1e-5  # a relative difference in H that is only rounding


class Style(NamedTuple):
    """What a planner tunes."""

    focus: Array  # the power of a rival's priced evidence
    saturation: Array  # a distance d counts as d / (1 + saturation d), since a decision needs only so much
    balance: Array  # the weight of estimation, beside that of detection
    patience: Array  # detection is half needed where a step saves so many steps of error risk
    emphases: Array  # [J], factors on the evidence
    biases: Array  # [K], factors on the indices
    takes_turns: Array  # if positive, the indices are ignored

    @classmethod
    def plain(cls, hypotheses: int, options: int) -> "Style":
        """Where the tuning starts."""
        focus, saturation, balance, patience = map(np.array, (0.7, 0.3, 0.6, 1.0))
        return cls(focus, saturation, balance, patience, np.ones(hypotheses), np.ones(options), np.zeros(()))


class Choosing(NamedTuple):
    """The policy's part of a path's state. What a run does not need is None."""

    choice: Array
    spent: Array
    is_used: Array | None  # [K, P]
    history: Array | None  # [steps, P]
    counts: Array | None  # [K, P]
    misses: Array | None
    has_strayed: Array | None  # from what the policy asked for


@pytree
class Policy:
    menu: Menu
    error_prices: Array  # [J]
    loss_prices: Array | None  # [J], unless no loss is priced
    style: Style
    first: Array  # the choice before any data
    unit: Array  # the cost that the plan's weights count as one step
    max_time: int = static()
    options: Array | None = None  # in the model's standard shape
    forecaster: Forecaster | None = None
    reading_ndim: int = static(default=0)

    @property
    def floats_per_path(self) -> int:
        return self.forecaster.floats_per_path + 6 * len(self.menu.costs)  # type: ignore[union-attr]

    @property
    def example(self) -> Array:
        return cast(Array, self.options)[0]

    def for_model(self, model: Model) -> "Policy":
        options = to_host(as_options(self.menu, model))
        parts = rounded({"options": options, "forecaster": contract.forecaster(model, options)})
        return replace(self, **parts, reading_ndim=len(contract.reading_shape(model, options[0])))

    def measuring(self, last: Choosing, number: Array) -> Choosing:
        """Once a user has said which option a reading is of."""
        choice = namespace(last, number).where(number == AS_ASKED, last.choice, number).astype(np.int32)
        return last._replace(choice=choice, has_strayed=last.has_strayed | (choice != last.choice))

    def start(self, history: int, watches: bool) -> Choosing:
        """A study keeps a history and counts, and a run of real readings a history and what went wrong."""
        xp, size, real = namespace(self), len(self.menu.costs), self.unit.dtype
        return Choosing(
            xp.asarray(self.first, np.int32)[None],
            xp.zeros(1, real),
            None if self.menu.repeat else xp.zeros((size, 1), bool),
            xp.full((history, 1), -1, np.int32) if history else None,
            xp.zeros((size, 1), real) if history and not watches else None,
            xp.zeros(1, np.int32) if watches else None,
            xp.zeros(1, bool) if watches else None,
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
        scores = self.scores(choice, state, posteriors, is_used)
        if misses is not None:
            misses = xp.where(is_missing, misses + 1, 0)
            scores = xp.where(is_own & (misses >= _PATIENCE), -1, scores)
        if is_used is not None:
            scores = xp.where(is_used, -2, scores)
        if history is not None:
            history = xp.where(np.arange(1, len(history) + 1, dtype=np.int32)[:, None] == time, choice, history)
        counts = None if counts is None else counts + is_own
        return Choosing(best_of(scores), spent + self.cost_of(choice), is_used, history, counts, misses, has_strayed)

    def scores(self, last: Array, state: FilterState, posteriors: Posteriors, is_used: Array | None = None) -> Array:
        """[K, P], none of them negative."""
        xp, style, count = namespace(self, state), self.style, len(self.menu.costs)
        forecast = self.forecaster.forecast(state, posteriors, self.loss_prices is not None)  # type: ignore[union-attr]
        logs = xp.maximum(posteriors.log_evidence - largest(posteriors.log_evidence), -1e20)
        logs = logs - xp.log(total(xp.exp(logs)))
        per_cost, numbers = (self.unit / self.menu.costs)[:, None], np.arange(count, dtype=np.int32)[:, None]
        per_cost = per_cost if is_used is None else xp.where(is_used, 0, per_cost)
        scores = computed_once(self._for_detection(forecast, logs) * per_cost)
        if self.loss_prices is not None and forecast.drops is not None:
            drops = computed_once(
                total((self.loss_prices[:, None] * xp.exp(logs))[:, None] * forecast.drops) * per_cost
            )
            risks = self.error_prices[:, None] * xp.exp(logs)
            saved = _DIVERGENCE_PER_DISTANCE * xp.maximum(total(risks) - largest(risks), _LEAST)
            scores = scores * (saved / (saved * largest(scores) + style.patience))
            scores = scores + style.balance * drops / (largest(drops) + 1)
        factors = style.biases[:, None] * (1 - _TIE_BREAK / count * numbers).astype(scores.dtype)
        in_turn = (count - (numbers - last - 1) % count).astype(scores.dtype)
        return xp.where(style.takes_turns > 0, in_turn, xp.where(scores > _LEAST, scores, _LEAST) * factors)

    def _for_detection(self, forecast: Forecast, logs: Array) -> Array:
        xp, style, laws, count = namespace(self, logs), self.style, forecast.laws, len(logs)
        priced, distance = logs + xp.log(self.error_prices)[:, None], cast(Forecaster, self.forecaster).distance

        def rivals_of(hypothesis: Array | int) -> Array:
            others = xp.where(np.arange(count, dtype=np.int32)[:, None] == hypothesis, -np.inf, priced)
            shares = xp.exp(style.focus * (others - largest(others)))
            return shares / total(shares)

        if count > MOST_PAIRED:
            leader = first_largest(computed_once(priced))
            shares, distances = rivals_of(leader), distance(jax.tree.map(lambda x: _of_leader(x, leader), laws), laws)
        else:
            pairs, own = list(itertools.combinations(range(count), 2)), style.emphases[:, None] * xp.exp(logs)
            asked = [own[i] / total(own) * rivals_of(i) for i in range(count)]
            shares = xp.stack([asked[i][j] + asked[j][i] for i, j in pairs])
            distances = xp.stack([distance(take(laws, i), take(laws, j)) for i, j in pairs])
        terms = computed_once(shares)[:, None] * distances / (1 + style.saturation * distances)
        return terms[0] if len(terms) == 1 else total(terms)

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
        if is_concrete(numbers) and not np.isin(numbers, np.arange(AS_ASKED, len(self.menu.costs))).all():
            raise InputError(f"{name} must hold the numbers of options, from 0 to {len(self.menu.costs) - 1}.")
        return numbers.astype(np.int32)


def best_of(scores: Array) -> Array:
    return computed_once(first_largest(computed_once(scores))).astype(np.int32)


def _of_leader(values: Array, leader: Array) -> PyTree:
    xp = namespace(values, leader)
    return pick(xp.broadcast_to(values, values.shape[:-1] + leader.shape), leader)
