"""Simulated runs of a plan, stage by stage, for plots."""

from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import quietly, rounded, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.seeds import as_seed
from sjde_jax.decision.weights import SEPARATED, form_of
from sjde_jax.planning.readings.walks import Course, judged
from sjde_jax.sequential.design import Design
from sjde_jax.sequential.rules.boundary import Boundary

_LANES = 2**13
_STILL_GOING = 0.005


class Traces(NamedTuple):
    """The last three are [stage, lane]. Lanes go on past their stop, so that the stopping region is seen too."""

    times: np.ndarray
    hypotheses: np.ndarray
    log_odds: np.ndarray  # of H_1 to H_0; with more hypotheses, of the likeliest to the next
    decisions: np.ndarray
    stops: np.ndarray


@quietly()
def traces(key: Any, plan: Any, design: Any) -> Traces:
    model, weights, _, rule = plan._procedure()
    if not isinstance(rule, Boundary):
        raise InputError(
            "This plan does not stop on the readings, so it has no boundary. Plan with stop_on='readings'."
        )
    rule, weights, form = rounded(rule), rounded(weights), form_of(model, weights.b)
    course = Course(model, Design.of(plan._design(design), model, plan.max_time), to_host(rule.times))
    walk = course.walk(as_seed(key), _LANES if model._is_exact else _LANES // 16, form != SEPARATED)
    rows, going = [], True
    for k, time in enumerate(course.times):
        draws = walk.advance(k)
        log_evidence, (decision, expense, _) = draws.posteriors.log_evidence, judged(draws, weights, form)
        stage = np.sum(course.times <= time / rule._slowing) - 1
        stops = (time == plan.max_time) | (stage >= 0) & rule.stops(stage, rule.place(log_evidence, decision, expense))
        ordered = log_evidence if len(log_evidence) == 2 else np.sort(log_evidence, 0)
        rows.append((ordered[-1] - ordered[-2], decision, stops))
        if np.mean(going := going & ~stops) < _STILL_GOING:
            break
    return Traces(course.times[: len(rows)], walk.hypotheses, *map(np.array, zip(*rows, strict=True)))
