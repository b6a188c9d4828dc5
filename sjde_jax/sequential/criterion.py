"""The stopping test C_t <= alpha, and the search for the first t that passes it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, static
from sjde_jax.cost.draws import REPLICATES, Sampling
from sjde_jax.cost.estimate import cost_value
from sjde_jax.cost.table import CostTable, check_table
from sjde_jax.models.base import Model
from sjde_jax.rule.weights import Weights, is_separated

MAX_TIME = 10**7


@pytree
class Criterion:
    """How C_t is obtained and compared. The same key gives the same draws at every t."""

    model: Model
    weights: Weights
    margin: Array  # standard errors added before comparing
    table: CostTable | None
    sampling: Sampling = static()
    separated: bool = static()
    rule_weights: Weights | None = None  # to stop on the cost of another rule than the optimal one

    @classmethod
    def of(
        cls, model: Model, weights: Weights, sampling: Sampling, confidence: Any = None, table: Any = None
    ) -> "Criterion":
        if table is not None:
            check_table(table, model, weights)
        return cls(model, weights, checks.to_device(_margin(confidence)), table, sampling, is_separated(model, weights))

    def cost(self, key: Array, information: Any) -> tuple[Array, Array]:
        def online() -> tuple[Array, Array]:
            model, weights = self.model, self.weights
            return cost_value(key, model, weights, information, self.sampling, self.separated, self.rule_weights)

        if self.table is None:
            return online()
        read = self.table.cost(information)
        # A loop that runs at most once: under vmap a `cond` would pay for the online estimate every time.
        _, found = lax.while_loop(lambda s: s[0], lambda s: (jnp.array(False), online()), (jnp.isnan(read[0]), read))
        return jax.tree.map(lambda x: jnp.where(self.table._matches(self.model, self.weights), x, jnp.nan), found)  # type: ignore[union-attr]

    def passes(self, cost: tuple[Array, Array], alpha: Array) -> Array:
        return cost[0] + jnp.where(self.margin > 0, self.margin * cost[1], 0) <= alpha

    def first_time(
        self, key: Array, information_at: Callable[[Array], Any], alpha: Array, last: int, guess: Any = 1
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        """The first t in 1..last that passes (else `last`), whether there is one, and the cost there.

        C is a Bayes risk, so it never rises with t, and the search can narrow a bracket. It takes about five
        evaluations, and never more than 4 log2(last) + 4.
        """

        def probe(state: _Bracket) -> _Bracket:
            cost = self.cost(key, information_at(state.t))
            passes = self.passes(cost, alpha)
            failed = state._replace(failed=state.t, failed_cost=cost)
            passed = state._replace(passed=state.t, passed_cost=cost)
            state = jax.tree.map(functools.partial(jnp.where, passes), passed, failed)
            return state._replace(t=_next_probe(state, alpha, last), probes=state.probes + 1)

        guess, blank = jnp.clip(jnp.asarray(guess, jnp.int32), 1, last), (checks.to_device(jnp.nan),) * 2
        start = _Bracket(jnp.int32(0), blank, jnp.int32(last + 1), blank, guess, jnp.int32(0))
        end = lax.while_loop(lambda state: state.passed - state.failed > 1, probe, start)
        reached = end.passed <= last
        cost = jax.tree.map(functools.partial(jnp.where, reached), end.passed_cost, end.failed_cost)
        return jnp.minimum(end.passed, last), reached, cost


class _Bracket(NamedTuple):
    """The last time known to fail (or 0), the first known to pass (or last + 1), and the next to try."""

    failed: Array
    failed_cost: Any
    passed: Array
    passed_cost: Any
    t: Array
    probes: Array


def _next_probe(state: _Bracket, alpha: Array, last: int) -> Array:
    """Aims as if C were a power of t. Doubling strides, and a bisection every third probe, bound the search."""
    low, high = checks.to_device(state.failed), checks.to_device(state.passed)
    above, below = state.failed_cost[0] / alpha, state.passed_cost[0] / alpha
    stride, middle = 2.0 ** checks.to_device(state.probes), (low + high) / 2
    between = low * (high / low) ** (jnp.log(above) / jnp.log(above / below))
    aim = jnp.where(jnp.isfinite(between) & (state.probes % 3 != 2), between, middle)
    aim = jnp.where(state.failed == 0, jnp.fmin(high - stride, high * below), aim)
    aim = jnp.where(state.passed > last, jnp.fmax(low + stride, low * above), aim)
    return jnp.clip(jnp.ceil(jnp.clip(aim, 0, last)).astype(jnp.int32), state.failed + 1, state.passed - 1)


def _margin(confidence: Any) -> float:
    if confidence is None:
        return 0.0
    level = checks.as_scalar("confidence", confidence)
    if not checks.is_concrete(level) or not 0.5 <= level < 1:
        raise InputError(f"confidence = {confidence} is out of range. Use a plain number from 0.5 to below 1, or None.")
    from scipy.special import stdtrit

    return float(stdtrit(REPLICATES - 1, float(level)))


def as_alpha(alpha: Any) -> Array:
    return checks.to_device(checks.non_negative("alpha", checks.as_scalar("alpha", alpha)))
