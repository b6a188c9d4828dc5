"""Makes a plan's bounds hold on the recordings' source, whether or not the model is right."""

import math
from typing import Annotated, Any

import numpy as np
from scipy import special

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded, to_device, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import ArrayLike, Key, LabelsLike, TrialSource
from sjde_jax.cost.operating_point import OperatingPoint
from sjde_jax.planning.bounds import Bounds, refuse_stated
from sjde_jax.planning.plans import Plan
from sjde_jax.recordings.replaying import groups_for, measured, one_level, trials_for, upper_limit
from sjde_jax.recordings.running import run_all
from sjde_jax.sequential.rules.base import at_level, schedule_of
from sjde_jax.sequential.rules.sjde import SJDE
from sjde_jax.sequential.rules.tabled import TabledRule
from sjde_jax.tables.trials import Trials

_LEVELS = 96
# Logs of factors on the time, roughly. They are closest near 0, where most plans end up.
_CAUTIONS = 0.6 * np.sinh(np.r_[np.linspace(3.4, 0, 60), np.linspace(0, -2.3, 37)[1:]])
_MODEL_ONLY = " The bounds on estimates rest on the model, since x was not given."


def calibrate(
    key: Key,
    plan: Plan,
    ys: Annotated[ArrayLike, "trials T M"] | Trials | TrialSource,
    Hs: Annotated[ArrayLike, "trials T M N"] | None = None,
    labels: LabelsLike | str | None = None,
    confidence: float = 0.95,
    x: Annotated[ArrayLike, "trials N"] | None = None,
) -> Plan:
    """Makes a plan more cautious or bolder, so that its bounds hold on new trials from the same source.

    Rules are tested from the most cautious on, for as long as every bound's upper confidence limit stays within it.
    A fixed order needs no correction for the number of rules. Limits are exact for errors, and Student's for losses.
    The trials must be independent, and must not be those that the model was fitted to.

    Args:
        key: a PRNG key. The result does not depend on it: a rule that draws keeps the plan's own draws.
        plan, ys, Hs, labels, x: as for `replay`. Without x, bounds on estimates rest on the model, so a plan that has
            any is never made bolder.
        confidence: the chance, over the recordings, that the bounds of a plan called "met" all hold.

    Returns:
        The plan with its new rule, and with figures measured on these trials. Its outcome is "undecided" if even the
        most cautious rule cannot be shown to hold; `reason` then says what it would take.

    Raises:
        InputError: if there are too few trials to show a bound even with no error. It says how many are needed.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> labels = np.arange(400) % 2
        >>> ys = labels[:, None] + np.random.default_rng(0).normal(size=(400, 20))
        >>> plan = sj.plan(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1), 1.0, 20)
        >>> print(sj.calibrate(jax.random.key(0), plan, ys, None, labels).outcome)
        met
    """
    checks.as_key(key)
    confidence, (trials, x, _) = checks.as_level("confidence", confidence), trials_for(plan, ys, Hs, labels, x)
    refuse_stated(plan.targets, "calibrate")
    bounds, counts = (
        Bounds(plan.targets, len(plan.weights.a)),
        np.bincount(trials.labels, minlength=len(plan.weights.a)),
    )
    is_on_error, own = bounds.are("error"), np.array([bound.truth for bound in bounds])
    is_tested = is_on_error | (x is not None)
    if not is_tested.any():
        raise InputError(
            "This plan bounds only its estimates, so there is nothing to calibrate without the true x. Pass x=."
        )
    needed = np.where(is_on_error, np.ceil(math.log(1 - confidence) / np.log1p(-bounds.limits.clip(max=1 - 1e-9))), 2)
    for k in np.flatnonzero(is_tested & (counts[own] < needed)).tolist():
        raise InputError(
            f"Showing {bounds.names[k]} <= {bounds.limits[k]:g} at confidence {confidence:g} needs at least "
            f"{needed[k]:,.0f} trials of "
            f"H{own[k]}, even if none errs; there are {counts[own[k]]}. Record more, relax the bound or lower the "
            "confidence."
        )
    plan, levels = _ladder(plan, trials.ys.shape[1], may_be_bolder=is_tested.all())
    runs, best = run_all(plan, trials, levels), None
    if runs.have_other_gains:  # the new rule is for these gains, whatever the plan was made for
        plan = replace(plan, rule=replace(plan.rule, schedule=schedule_of(plan._procedure()[3]).for_any_gains()))
    for k in range(len(levels)):
        fields = measured(plan, trials, one_level(runs, k), x)
        values, stderrs = np.transpose([bound.found_in(fields) for bound in bounds])
        exact = upper_limit(np.round(np.where(is_on_error, values, 0) * counts[own]), counts[own], confidence)
        uppers = np.where(
            is_on_error,
            exact,
            values + special.stdtrit(np.clip(counts[own] - 1, 1, groups_for(counts) - 1), confidence) * stderrs,
        )
        if (failed := np.flatnonzero(is_tested & ~(uppers <= bounds.limits))).size:
            break
        best = levels[k], fields
    rests = "" if is_tested.all() else _MODEL_ONLY
    if best is not None:
        reason = (
            f"the bounds hold on the source of {len(trials.ys):,} recorded trials, at confidence {confidence:g}.{rests}"
        )
        return _at_level(plan, *best, "met", reason, int(counts.min()))
    k = failed[0]
    found = (
        f"even with all the readings, {bounds.names[k]} is {values[k]:.3g} on these trials, with an upper limit of "
        f"{uppers[k]:.3g}"
    )
    if values[k] < bounds.limits[k]:
        more = counts[own[k]] * ((uppers[k] - values[k]) / (bounds.limits[k] - values[k])) ** 2
        advice = f"About {math.ceil(more):,} trials of H{own[k]} would be needed to show the bound."
    else:
        advice = "More trials will not help: record longer ones, improve the model or relax the bound."
    return _at_level(plan, levels[0], fields, "undecided", f"{found}. {advice}{rests}", int(counts.min()))


def _ladder(plan: Plan, longest: int, may_be_bolder: bool) -> tuple[Plan, np.ndarray]:
    """Levels from cautious to bold. They do not depend on the readings, and there are always as many."""
    rule: Any = plan.rule
    if isinstance(rule, SJDE):
        return plan, plan.alpha * np.exp(-_CAUTIONS.clip(None if may_be_bolder else 0))
    if isinstance(rule, TabledRule):
        return plan, _CAUTIONS.clip(None if may_be_bolder else min(float(rule.caution), 0))
    least = 1 if may_be_bolder else min(int(rule.time), longest)
    times = np.maximum(
        np.geomspace(longest, least, _LEVELS).round(), np.minimum(least + np.arange(_LEVELS)[::-1], longest)
    )
    return replace(plan, rule=replace(rule, information=None), alpha=np.nan), times


def _at_level(plan: Plan, level: float, fields: dict[str, Any], outcome: str, reason: str, count: int) -> Plan:
    achieved = to_host(plan.achieved)
    point = {
        name: np.where(np.isnan(fields[name]), getattr(achieved, name), fields[name])
        for name in OperatingPoint.__annotations__
    }
    cost = replace(
        achieved, **point, value=np.asarray(fields["cost"]), stderr=np.asarray(fields["cost_stderr"]), num_draws=count
    )
    changes: dict[str, Any] = {
        name + end: fields[name + end] for name in ("mean_time_by_hypothesis",) for end in ("", "_stderr")
    }
    changes |= {name: float(fields[name]) for name in ("mean_time", "mean_time_stderr")}
    rule: Any = plan.rule
    changes |= (
        {"alpha": float(level)}
        if isinstance(rule, SJDE)
        else {"rule": to_device(at_level(rule, np.asarray(level if isinstance(rule, TabledRule) else int(level))))}
    )
    return replace(plan, outcome=outcome, reason=reason, achieved=rounded(cost), **changes)
