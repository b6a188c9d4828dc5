"""Plans' rules in standard shapes, so that nearby problems share their compiled programs, and their plans stack.

Padding repeats an array's last entries, which changes nothing that a rule does.
"""

from typing import Any

import numpy as np

from sjde_jax._core.arrays import extended, rounded
from sjde_jax._core.devices import bucket
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array
from sjde_jax.sequential.gains import PlannedGains
from sjde_jax.sequential.rules.base import PlannedRule, Rule
from sjde_jax.sequential.rules.boundary import Boundary
from sjde_jax.sequential.rules.on_the_sum import NO_CUT, SumBoundary
from sjde_jax.sequential.rules.on_two_sums import PairBoundary

# A fitted boundary has at most about 270 epochs, and 64 knots serve errors down to about 1e-7.
_LEAST_ROWS, _ROWS_GROWTH, _LEAST_KNOTS, _LEAST_CUTS = 320, 4, 64, 4
_LEAST_RUNS = 2**14  # about four for each sum of the first arm, in each box


def standard_rows(count: int) -> int:
    return bucket(count, _LEAST_ROWS, _ROWS_GROWTH)


def padded_rule(rule: Rule, least_rows: int = 0) -> Any:
    """An exact plan's table ends where its runs do, and gets room for `least_rows`."""
    if not isinstance(rule, PlannedRule):
        return rule
    schedule = rounded(rule.schedule)
    schedule = schedule._replace(looks=_padded(schedule.looks), planned_gains=padded_gains(schedule.planned_gains))
    own: Any = replace(rounded(rule), schedule=schedule)
    if isinstance(rule, Boundary):
        rows, (_, cells, knots) = standard_rows(len(rule.times)), rule.table.shape
        table = extended(own.table, rows, cells, bucket(knots, _LEAST_KNOTS, 2))
        return replace(own, table=table, **{name: _padded(getattr(own, name)) for name in ("times", "slopes", "looks")})
    if isinstance(rule, SumBoundary):
        rows, width = standard_rows(max(len(rule.times), least_rows)), bucket(rule.cuts.shape[1], _LEAST_CUTS, 2)
        cuts = np.pad(own.cuts, ((0, 0), (0, width - own.cuts.shape[1])), constant_values=NO_CUT)
        columns = {name: _padded(getattr(own, name), rows) for name in ("times", "exposures", "looks")}
        return replace(own, cuts=extended(cuts, rows), actions=extended(own.actions, rows, width + 1), **columns)
    if isinstance(rule, PairBoundary):
        runs = bucket(len(rule.starts), _LEAST_RUNS, _ROWS_GROWTH)
        columns = {name: _padded(getattr(own, name)) for name in ("times", "exposures", "firsts", "sizes", "looks")}
        return replace(own, starts=extended(own.starts, runs), actions=extended(own.actions, runs), **columns)
    return own


def for_compiling(rule: Rule) -> Any:
    """As a simulation takes it. Only a run on real data has a record of choices whose length is the horizon."""
    rule = padded_rule(rule)
    if isinstance(rule, PlannedRule) and (policy := rule.schedule.policy):
        return replace(rule, schedule=rule.schedule._replace(policy=replace(policy, choices_kept=0)))
    return rule


def padded_gains(gains: PlannedGains | None) -> PlannedGains | None:
    if gains is None or len(gains.least) == 1:
        return gains
    return replace(gains, least=_padded(gains.least), most=_padded(gains.most))


def _padded(column: Array | None, least_rows: int = 0) -> Any:
    return None if column is None else extended(np.asarray(column), standard_rows(max(len(column), least_rows)))
