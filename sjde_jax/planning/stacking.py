"""A plan as JAX sees it: with leaves whose shapes do not depend on the course of its search, so that plans stack.

Its rule and its history are padded, and its counts become leaves. A single plan that JAX hands back is as it was.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import extended, is_concrete, to_device
from sjde_jax._core.devices import bucket
from sjde_jax._core.pytree import as_leaf, replace
from sjde_jax._core.types import PyTree
from sjde_jax.planning.results import History
from sjde_jax.sequential.rules.base import PlannedRule, Rule
from sjde_jax.sequential.rules.padding import padded_rule

_LEAST_STEPS = 1024  # of a history, which no search of the planner's is likely to exceed
_MOST_SPARE_ROWS = 2**14  # in an exact plan's table; longer ones stack only if their runs are of like lengths


def packed(plan: Any) -> Any:
    if _is_packed(plan):
        return plan
    history, sizes = plan.history, [size for leaf in jax.tree.leaves(_varying(plan)) for size in np.shape(leaf)]
    steps = bucket(len(history.stage), _LEAST_STEPS, 2)
    history = jax.tree.map(lambda column: extended(np.asarray(column), steps), history)
    can_pad = isinstance(plan.rule, PlannedRule) and is_concrete(plan.rule)
    return replace(
        plan,
        rule=_padded(plan.rule, plan.max_time) if can_pad else plan.rule,
        history=as_leaf(history, "num_evaluations", np.array(history.num_evaluations, np.int32)),
        achieved=as_leaf(plan.achieved, "num_draws", np.array(plan.achieved.num_draws, float)),  # may exceed an int32
        _sizes=np.array(sizes, np.int32),
    )


def unpacked(plan: Any) -> Any:
    """Plans that are stacked or traced stay packed, and so do trees of other things in a plan's structure."""
    leaves = [plan._sizes, plan.history.num_evaluations, plan.achieved.num_draws, *jax.tree.leaves(_varying(plan))]
    are_values = all(isinstance(leaf, np.ndarray | np.generic | jax.Array) for leaf in leaves) and is_concrete(leaves)
    if not (are_values and np.ndim(plan._sizes) == 1 and np.any(np.asarray(plan._sizes))):
        return plan
    sizes = iter(np.asarray(plan._sizes).astype(int))

    def trimmed(leaf: Any) -> Any:
        shape = tuple(next(sizes) for _ in range(np.ndim(leaf)))
        if shape == np.shape(leaf):
            return leaf
        part = np.asarray(leaf)[tuple(map(slice, shape))]
        return to_device(part) if isinstance(leaf, jax.Array) else part

    history, rule = jax.tree.map(trimmed, (_with_count(plan.history, "num_evaluations"), plan.rule))
    return replace(plan, history=history, rule=rule, achieved=_with_count(plan.achieved, "num_draws"), _sizes=None)


def _varying(plan: Any) -> tuple[History, Rule | None]:
    return plan.history, plan.rule


def _is_packed(plan: Any) -> bool:
    return "_is_static" in vars(plan.history)


@functools.lru_cache(maxsize=8)
def _padded(rule: Rule, max_time: int) -> PyTree:
    """Kept, since a plan that is passed to a compiled step is flattened at each call."""
    return to_device(padded_rule(rule, min(max_time, _MOST_SPARE_ROWS)))


def _with_count(result: Any, name: str) -> Any:
    return dataclasses.replace(result, **{name: int(getattr(result, name))})
