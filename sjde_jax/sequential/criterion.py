"""The stopping test C_t <= alpha, and the search for the first t that passes it."""

from collections.abc import Callable
from typing import Any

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

        C is a Bayes risk, so it never rises with t. The search gallops from `guess` and then bisects, which takes at
        most 2 log2(last) + 2 evaluations.
        """

        def probe(state: Any) -> Any:
            failed, passed, t, stride, kept = state
            cost = self.cost(key, information_at(t))
            passes = self.passes(cost, alpha)
            failed, passed = jnp.where(passes, failed, t), jnp.where(passes, t, passed)
            kept = jax.tree.map(lambda new, old: jnp.where(passes | (t == last), new, old), cost, kept)
            middle = (failed + passed) // 2
            t = jnp.where(failed == 0, jnp.maximum(passed - stride, middle), middle)
            t = jnp.where(passed > last, jnp.minimum(failed + stride, last), t)
            return failed, passed, t, jnp.minimum(2 * stride, last), kept

        guess, blank = jnp.clip(jnp.asarray(guess, jnp.int32), 1, last), checks.to_device(jnp.nan)
        start = (jnp.int32(0), jnp.int32(last + 1), guess, 1 + guess // 8, (blank, blank))
        _, passed, _, _, cost = lax.while_loop(lambda state: state[1] - state[0] > 1, probe, start)
        return jnp.minimum(passed, last), passed <= last, cost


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
