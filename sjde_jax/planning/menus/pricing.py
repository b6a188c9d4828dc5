"""A policy for given weights, and the boundaries that are fitted under it."""

import dataclasses

import numpy as np

from sjde_jax._core.arrays import rounded, to_host
from sjde_jax._core.compiling import portable
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array
from sjde_jax.decision.truths import error_matrix
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import Filter, filter_of
from sjde_jax.models.loss import loss_of
from sjde_jax.planning.boundaries.candidate import Candidate
from sjde_jax.planning.boundaries.fitting import Fit, Fitter, cautious
from sjde_jax.planning.boundaries.setting import Setting
from sjde_jax.sequential.policy import Policy, TradeOff
from sjde_jax.sequential.rules.base import Schedule

TYPICAL_PER_MEAN = 2.5  # a menu has no fixed sample, so its typical time is taken from its mean time
_LEAST_PRICE_SHARE = 1e-3  # of the dearest error, for a hypothesis whose own is free
_LEAST_OF_USUAL = 0.1  # a bound that is slack under one policy may bind under the next, so its price falls no further
_MOST_BALANCED = 4  # hypotheses; with more, each multiplier is too noisy for a second move
_REPRICINGS, _NEAR, _MOST_CHANGE = 4, 0.25, 0.7  # the last two are in logs


def usual_multipliers(setting: Setting, mean_time: float) -> np.ndarray:
    """A time grows as the log of an error bound, and as the inverse of a bound on a loss."""
    bounds = setting.problem.search.bounds
    is_on_error = bounds.are("error")
    return mean_time / np.where(
        is_on_error, is_on_error.sum() * np.log(1 + 1 / bounds.limits), 2 * (~is_on_error).sum()
    )


def with_policy(setting: Setting, policy: Policy) -> Setting:
    """Where losses are priced, it is the policy that ends detection and turns to estimation.

    The errors then answer to its trade-off more than to the boundary, so that follows the multipliers in a search.
    """
    model, schedule = setting.problem.model, setting.schedule
    usual = usual_multipliers(setting, setting.typical / TYPICAL_PER_MEAN)
    least = to_host(setting.weights(np.log(_LEAST_OF_USUAL * usual)))

    def repriced(last: Schedule, weights: Weights, tolerance: float) -> Schedule:
        trade_off = _trade_off(model, np.maximum(weights.a, least.a), np.maximum(weights.b, least.b))
        if np.allclose(trade_off, last.policy.trade_off, tolerance, 0):
            return last
        return rounded(last._replace(policy=started(model, replace(last.policy, trade_off=trade_off))))

    schedule = schedule._replace(policy=started(model, policy))
    return dataclasses.replace(setting, schedule=schedule, repriced=repriced if policy.trade_off else None)


def priced(setting: Setting, policy: Policy, theta: np.ndarray) -> Policy:
    """At these log multipliers."""
    weights = to_host(setting.weights(theta))
    trade_off = _trade_off(setting.problem.model, weights.a, weights.b)
    return replace(policy, error_weights=trade_off.errors, trade_off=trade_off if weights.b.any() else None)


def _refitted(setting: Setting, policy: Policy, fit: Fit) -> tuple[Setting, Fit]:
    """A rough boundary for a policy that is near to the fit's own."""
    setting = with_policy(setting, policy)
    fitter = Fitter(setting, fit.theta, limit=limit_from(setting, fit))
    return with_policy(fitter.setting, fitter.rough.candidate.rule.schedule.policy), fitter.rough


def in_balance(setting: Setting, fit: Fit, theta: np.ndarray) -> tuple[Setting, Fit]:
    """Moves the policy's prices from `theta` until they are the multipliers that a boundary needs under it.

    A price that is too high leaves its bound slack, and the multiplier then falls too far. So each move goes halfway.
    """
    has_one_move = len(setting.time_weights) > _MOST_BALANCED or setting.schedule.policy.trade_off is not None
    for move in range(1 if has_one_move else _REPRICINGS):
        gaps = np.maximum(fit.theta, np.log(_LEAST_OF_USUAL * usual_multipliers(setting, fit.mean_time))) - theta
        if move and abs(gaps).max() < _NEAR:
            break
        theta = theta + np.clip(gaps / 2, -_MOST_CHANGE, _MOST_CHANGE)
        setting, fit = _refitted(setting, priced(setting, setting.schedule.policy, theta), fit)
    return setting, fit


def _trade_off(model: Model, a: np.ndarray, b: np.ndarray) -> TradeOff:
    """A wrong decision also spoils the estimate, if that then leans towards the hypothesis decided."""
    pinned = loss_of(model).fixed_estimates
    leans = (b.diagonal() > 0) | (False if pinned is None else np.asarray(pinned.mask) > 0)
    error_weights = a + loss_of(model).of_an_error() * (b * leans * error_matrix(len(a))).max(1)
    return TradeOff(np.maximum(error_weights, _LEAST_PRICE_SHARE * max(error_weights.max(), 1)), b.diagonal())


def started(model: Model, policy: Policy) -> Policy:
    """With the choice that it makes before any data."""
    return replace(rounded(policy), first=np.asarray(favourites(model, policy)[0], np.int32))


def favourites(model: Model, policy: Policy) -> np.ndarray:
    """The options, from the best to the worst before any data."""
    return np.argsort(-np.asarray(_first_scores(model, filter_of(model), rounded(policy)))[:, 0], stable=True)


@portable
def _first_scores(model: Model, filter: Filter, policy: Policy) -> Array:
    state = filter.start(policy.example)
    no_option, time = np.full(1, -1, np.int32), np.zeros(1, np.int32)
    return policy.scores(no_option, time, state, filter.evidence(state).posteriors)


def limit_from(setting: Setting, fit: Fit) -> Candidate:
    """A rule beyond which no training path need be followed, from a fit under a nearby policy."""
    candidate = cautious(fit.candidate)
    return replace(candidate, rule=replace(candidate.rule, schedule=setting.blank.schedule))
