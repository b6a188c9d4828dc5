"""The one search for the first whole number at which a falling figure passes a test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, quietly, select, while_loop
from sjde_jax._core.types import Array, Namespace, PyTree, Scalar

Estimate = tuple[PyTree, PyTree]  # a figure and its standard error, or arrays of them
_LONGEST_EXTRAPOLATION = 8  # as a factor on t


class _Bracket(NamedTuple):
    """The last time known to fail (or 0), the first known to pass (or last + 1), and the next to try."""

    failed: Array
    failed_cost: Estimate
    passed: Array
    passed_cost: Estimate
    t: Array
    probes: Array

    @property
    def is_open(self) -> Array:
        return self.passed - self.failed > 1


def first_time(
    cost_at: Callable[[Array, Array], Estimate],
    passes: Callable[[Estimate, Scalar], Array],
    alpha: Scalar,
    last: Scalar,
    guess: Scalar,
    xp: Namespace = np,
    earliest: Scalar = 1,
) -> tuple[Array, Array, Estimate]:
    """The first t in earliest..last that passes (else `last`), whether there is one, and the cost there; for each
    guess.

    The cost must not rise with t, as a Bayes risk does not, so that the search can narrow a bracket. It takes about
    five evaluations, and never more than 4 log2(last) + 4. `cost_at(t, is_open)` need not evaluate the searches that
    have ended.
    """

    def probe(old: _Bracket) -> _Bracket:
        cost = cost_at(old.t, old.is_open)
        with quietly():
            new = select(
                passes(cost, alpha),
                old._replace(passed=old.t, passed_cost=cost),
                old._replace(failed=old.t, failed_cost=cost),
            )
            return select(old.is_open, new._replace(t=_next_probe(new, alpha, last), probes=new.probes + 1), old)

    first = xp.clip(xp.asarray(guess, np.int32), xp.minimum(earliest, last), last)
    zero, blank = 0 * first, (xp.full(first.shape, np.nan, float),) * 2
    start = _Bracket(zero + earliest - 1, blank, zero + last + 1, blank, first, zero)
    end = while_loop(lambda state: state.is_open.any(), probe, start, xp)
    reached = end.passed <= last
    return xp.minimum(end.passed, last), reached, select(reached, end.passed_cost, end.failed_cost)


def first_passing(
    best_cost: Callable[[Array, Array, Array], Estimate],
    passes: Callable[[Estimate, Scalar], Array],
    alpha: Scalar,
    last: Scalar,
    guess: Scalar,
    may_rise: bool,
    xp: Namespace = np,
) -> tuple[Array, Array, Estimate]:
    """`first_time` for a cost that `may_rise`, as it does where x moves.

    `best_cost(t, since, is_open)` does not rise with t. It is at most the cost at any time from `since` to t, and is
    the cost itself if those are equal. So no time passes before it does, and if that time fails the search goes on.
    """
    if not may_rise:
        return first_time(lambda t, is_open: best_cost(t, t, is_open), passes, alpha, last, guess, xp)

    def search(state: PyTree) -> PyTree:
        is_open, since, guess, found = state
        earliest = xp.where(is_open, since, last + 1)
        time, reached, _ = first_time(
            lambda t, some: best_cost(t, since, some), passes, alpha, last, guess, xp, earliest
        )
        cost = best_cost(time, time, is_open)
        with quietly():
            has_passed = reached & passes(cost, alpha)
        found = select(is_open, (time, has_passed, cost), found)
        return is_open & ~has_passed & (time < last), time + 1, time + 1, found

    guess = xp.asarray(guess, np.int32)
    blank = guess, guess < 0, (xp.full(guess.shape, np.nan, float),) * 2
    return while_loop(lambda state: state[0].any(), search, (guess == guess, 0 * guess + 1, guess, blank), xp)[-1]


def first_true(holds: Callable[[int], bool], last: int, guess: int) -> tuple[int, bool]:
    """`first_time` for a test that gives no figure to aim by."""

    def figure(t: Array, _: Array) -> Estimate:
        return np.asarray(np.nan), np.asarray(float(holds(int(t))))

    found, reached, _ = first_time(figure, lambda estimate, _: estimate[1] > 0, np.nan, last, guess)
    return int(found), bool(reached)


def _next_probe(state: _Bracket, alpha: Scalar, last: Scalar) -> Array:
    """Aims as if C were a power of t. Doubling strides, and a bisection every third probe, bound the search."""
    xp, low, high = namespace(state), state.failed.astype(float), state.passed.astype(float)
    above, below = state.failed_cost[0] / alpha, state.passed_cost[0] / alpha
    stride, middle = 2.0 ** state.probes.astype(float), (low + high) / 2
    between = low * (high / low) ** (xp.log(above) / xp.log(above / below))
    aim = xp.where(xp.isfinite(between) & (state.probes % 3 != 2), between, middle)
    earlier = xp.fmin(high - stride, high * xp.maximum(below, 1 / _LONGEST_EXTRAPOLATION))
    later = xp.fmax(low + stride, low * xp.minimum(above, _LONGEST_EXTRAPOLATION))
    aim = xp.where(state.passed > last, later, xp.where(state.failed == 0, earlier, aim))
    return xp.clip(xp.ceil(xp.clip(aim, 0, last)).astype(np.int32), state.failed + 1, state.passed - 1)
