"""Operating points with their standard errors."""

from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, real_dtype, stop_gradient
from sjde_jax._core.display import Tabular, with_error
from sjde_jax._core.linalg import safe_divide
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, Scalar
from sjde_jax.decision.truths import error_matrix
from sjde_jax.decision.weights import Weights, are_valid, combined_cost, error_probs

UPPER_STDERRS = 2.61  # Student's t with 15 degrees of freedom, at 99%
UNSEEN = 1.8  # standard error times draws for an event never seen, so that its upper limit is the exact one, 4.6
LEAST_RESOLVED = 1e-20
_FEW_EVENTS = 30
_WEIGHT_AT_A_BOUNDARY = 50  # about the most that one draw adds there, over the probability itself
_ROUGH = 0.25  # an estimate with a larger relative error rests on a handful of draws


class Points(NamedTuple):
    """Independent estimates of an operating point."""

    decision_probs: Array  # [replicates, true, decided]
    estimation_costs: Array
    tilted: Array  # [J]: whether rare errors under each hypothesis were sought out
    stated: Any = None  # [replicates, rows], the errors at stated values

    @classmethod
    def of(cls, means: Array, tilted: Array) -> "Points":
        return cls(means[0], means[1], tilted)


@pytree
class OperatingPoint(Tabular):
    """What a rule achieves. Each field has its standard error beside it, named `<field>_stderr`.

    A figure that the draws cannot resolve has a standard error at least as large as itself, and never 0.

    Attributes:
        decision_probs: [J, J], P_i(d = j).
        estimation_costs: [J, J], E_i[loss 1{d = j}].
        error_probs: [J], P_i(d != i).
        mse: [J], E_i[loss] whatever is decided.
        mse_if_correct: [J], E_i[loss | d = i]; NaN where H_i is never recognised.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> cost = sj.optimal_cost(jax.random.key(0), model, weights, information=10, num_draws=2**14)
        >>> print(f"{cost.error_probs[0]:.2f}", cost.decision_probs.shape)
        0.13 (2, 2)
    """

    decision_probs: Array
    decision_probs_stderr: Array
    estimation_costs: Array
    estimation_costs_stderr: Array
    error_probs: Array
    error_probs_stderr: Array
    mse: Array
    mse_stderr: Array
    mse_if_correct: Array
    mse_if_correct_stderr: Array

    @property
    def error_probs_upper(self) -> Array:
        """[J], the upper 99% confidence limit of each error probability. Quote this for one that is unresolved."""
        return self.error_probs + UPPER_STDERRS * self.error_probs_stderr

    def _summary(self) -> list[list[str]]:
        return []

    def _tables(self, labels: Any = None) -> list[list[list[str]]]:
        columns, count = ("error_probs", "mse", "mse_if_correct"), self.mse.shape[-1]
        rows = [
            [labels[i] if labels else f"H{i}", *(with_error(self, name, (..., i)) for name in columns)]
            for i in range(count)
        ]
        return [self._summary(), [["true", *columns], *rows]]


@pytree
class Cost(OperatingPoint):
    """A combined cost `value` with its `stderr`, from `num_draws` draws per hypothesis, and its `OperatingPoint`.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> cost = sj.optimal_cost(jax.random.key(0), model, weights, information=10, num_draws=2**14)
        >>> print(f"{cost.value:.2f}", cost.stderr < 1e-3)
        0.35 True
    """

    value: Array
    stderr: Array
    num_draws: int = static()

    def _summary(self) -> list[list[str]]:
        return [["value", "num_draws"], [with_error(self, "value", stderr="stderr"), f"{self.num_draws:,}"]]


def mean_and_stderr(replicates: Any) -> tuple[Any, Any]:
    """Over the first axis. The error includes a floor for rounding, which many draws would otherwise undercut."""
    xp, count, mean, replicates = namespace(replicates), len(replicates), replicates.mean(0), stop_gradient(replicates)
    unit = abs(replicates).max(0)  # squares of very small or large costs would leave float32
    scaled = safe_divide(replicates, unit)
    variance = scaled.var(0, ddof=1) / count if count > 1 else np.nan
    return mean, unit * xp.sqrt(variance + (8 * np.finfo(real_dtype()).eps * scaled.mean(0)) ** 2)


def point_fields(
    points: Points, num_draws: Scalar, error_loss: float = 0.0, hypotheses: np.ndarray | None = None
) -> tuple[dict[str, Array], Array]:
    """The fields of an `OperatingPoint`, and the error probabilities [J] that the draws may have missed.

    `num_draws` is one number, or one for each truth. An error that they missed may have lost `error_loss`. `hypotheses`
    are those that the truths belong to.
    """
    xp, (probs, costs, tilted, _) = namespace(points), points
    count, errors_at = probs.shape[-1], error_matrix(probs.shape[-1], hypotheses)
    right, right_costs = (xp.where(errors_at, 0, x).sum(2) for x in (probs, costs))
    recognised = right.mean(0)
    ratio = safe_divide(right_costs.mean(0), recognised)
    # The delta method: these have the ratio as their mean, and its variance.
    linearised = xp.where(recognised > 0, ratio + safe_divide(right_costs - ratio * right, recognised), np.nan)
    # Joined into one array, because every separate reduction adds to the compile time.
    columns = [x[..., None] for x in (error_probs(probs, hypotheses), costs.sum(2), linearised)]
    means, stderrs = mean_and_stderr(xp.concatenate([probs, costs, *columns], 2))
    places = {
        "decision_probs": np.s_[:count],
        "estimation_costs": np.s_[count:-3],
        "error_probs": -3,
        "mse": -2,
        "mse_if_correct": -1,
    }
    fields = {
        name + end: x[:, place] for name, place in places.items() for end, x in (("", means), ("_stderr", stderrs))
    }

    def draws_for(value: Array) -> Scalar:
        return np.reshape(num_draws, (-1, 1)) if value.ndim == 2 and np.ndim(num_draws) else num_draws

    def missed(name: str, is_tilted: Array, at_most: Array) -> Array:
        value, stderr = stop_gradient(fields[name]), fields[name + "_stderr"]
        is_rough = xp.where(is_tilted, ~(stderr < _ROUGH * value), value * draws_for(value) < _FEW_EVENTS)
        return xp.where(is_rough, xp.minimum(UNSEEN / draws_for(value), at_most), 0) + LEAST_RESOLVED

    errors = stop_gradient(fields["error_probs"])
    in_errors = missed("error_probs", tilted > 0, xp.where((tilted > 0) & (errors < 10 * LEAST_RESOLVED), 0, 1))
    limits = xp.where(errors_at, (errors + in_errors)[:, None], 1)
    in_entries = missed("decision_probs", tilted[:, None] > 0, limits)

    def one_draw(name: str) -> Array:
        """In few dimensions every replicate may round a boundary the same way, and then agree more than it should."""
        value = stop_gradient(fields[name])
        return xp.minimum(_WEIGHT_AT_A_BOUNDARY * xp.minimum(value, abs(1 - value)), 0.5) / draws_for(value)

    losses, in_entries = stop_gradient(fields["mse"]), xp.maximum(in_entries, one_draw("decision_probs"))
    # A decision that was all but certain is as uncertain as the others that make up the rest.
    is_likely = stop_gradient(fields["decision_probs"]) > 1 / 2
    in_probs = xp.where(
        is_likely, xp.maximum(in_entries, xp.where(is_likely, 0, in_entries).max(1)[:, None]), in_entries
    )
    floors = {"decision_probs": in_probs, "estimation_costs": in_entries * losses[:, None]}
    floors |= {"error_probs": xp.maximum(in_errors, one_draw("error_probs"))}
    floors |= dict.fromkeys(("mse", "mse_if_correct"), one_draw("error_probs") * losses)
    if error_loss:  # point hypotheses lose nothing but by an error
        unseen = xp.where(losses == 0, in_errors * error_loss, 0)
        floors["mse"] = floors["mse"] + unseen
        floors["estimation_costs"] = floors["estimation_costs"] + unseen[:, None] * errors_at
    for name, floor in floors.items():
        fields[name + "_stderr"] = xp.maximum(fields[name + "_stderr"], floor)
    return fields, in_errors


def spoilt_if_invalid(points: Points, weights: Weights) -> Points:
    xp = namespace(points, weights)
    factor = xp.where(are_valid(weights), 1, np.nan)
    # Added, so that a gradient does not wait for the points. Whatever made them NaN does the same to it.
    term = xp.where(xp.isnan(points[0].sum() + points[1].sum()), np.nan, 0)
    return Points(points[0] * factor + term, points[1] * factor + term, points.tilted)


def summarise(
    points: Points, weights: Weights, num_draws: int, cross_terms: bool = True, error_loss: float = 0.0
) -> Cost:
    xp, points = namespace(points, weights), spoilt_if_invalid(points, weights)
    value, stderr = mean_and_stderr(combined_cost(weights, *points[:2]))
    fields, missed = point_fields(stop_gradient(points), num_draws, error_loss)
    for name in () if cross_terms else ("estimation_costs", "estimation_costs_stderr"):
        fields[name] = xp.where(error_matrix(len(missed)), np.nan, fields[name])
        fields[name.replace("estimation_costs", "mse")] = xp.full(len(missed), np.nan)
    stderr = xp.maximum(stderr, (stop_gradient(weights.a) * missed).max())
    return Cost(value=value, stderr=stderr, num_draws=num_draws, **fields)
