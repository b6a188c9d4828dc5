"""Whether recordings behave as a Gaussian model says: each reading's surprise should be white, with unit variance."""

from typing import NamedTuple, cast

import numpy as np

from sjde_jax._core.arrays import quietly
from sjde_jax._core.linalg import abs_squared
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import LinearFilter
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.traits import traits_of
from sjde_jax.recordings.labelled import Labelled
from sjde_jax.recordings.recorded import roll_out
from sjde_jax.recordings.screening import flat_stretches
from sjde_jax.sequential.rollout import Probe, Rollout, Turn
from sjde_jax.sequential.rules.fixed import FixedSample
from sjde_jax.sequential.step import Procedure

_WORK = 2**29
_LEAST_TRIALS = 8
_NO_SURPRISE = 0.01
_WEAKEST_DIRECTION = 1e-3  # against the strongest, among those that count as along H


@quietly()
def innovation_figures(model: Model, trials: Labelled) -> dict[str, tuple[float, float, float]]:
    """For each figure: what the model expects, what was found, and its standard error from the spread over trials."""
    count, steps, readings = trials.ys.shape
    most = max(
        int(_WORK / (steps * model.num_hypotheses * readings * (readings + model.num_params**2))), 4 * _LEAST_TRIALS
    )
    trials = trials.some(np.unique(np.linspace(0, count - 1, min(count, most)).astype(int)))
    parts = [_sums(model, j, trials.some(trials.labels == j)) for j in np.unique(trials.labels)]
    found = {}
    for name in parts[0]:
        values, units, counts = np.concatenate([part[name] for part in parts], 1)
        if np.count_nonzero(units) >= _LEAST_TRIALS:
            mean = values.sum() / units.sum()
            stderr = max(np.sqrt(((values - mean * units) ** 2).sum()) / units.sum(), counts.sum() ** -0.5)
            found[name] = float(name.startswith("variance")), float(mean), float(stderr)
    return found


class _Sums(NamedTuple):
    """Over the steps so far, for each reading of each trial. A missing reading's innovation is 0."""

    last: Array  # the innovations of the latest step
    largest: Array
    squares: Array
    with_last: Array  # from `_paired`, with those of the step before
    with_neighbour: Array
    along_H: Array  # the squares of their part that a change in x could explain, and its dimensions


@pytree
class _Innovations(Probe):
    hypothesis: int = static(default=0)

    def start(self, procedure: Procedure) -> _Sums:
        zero = np.zeros((1, 1))
        return _Sums(zero, zero, zero, *np.zeros((3, 2, 1)))

    def keep(self, rollout: Rollout, turn: Turn) -> _Sums:
        filter, model = cast(LinearFilter, rollout.procedure.filter), rollout.procedure.model
        sums, factors, means = turn.before.kept, turn.prepared.factors, turn.before.state.of_readings.means
        new, along_H = filter.innovations(factors, means, turn.reading)[1][self.hypothesis], sums.along_H
        if traits_of(model).has_linear_filter and shapes_of(model).H_ndim == 2 and len(new) >= 2 * model.num_params:
            # A drifting x would hide among the many readings that say nothing of it.
            rows = filter.sensitivities(factors)[self.hypothesis].transpose(2, 0, 1)
            inverse = np.linalg.pinv(rows, _WEAKEST_DIRECTION)
            squares = abs_squared(rows @ (inverse @ new.T[..., None])).sum((1, 2))
            along_H = along_H + np.broadcast_arrays(squares, np.einsum("...mn,...nm->...", rows, inverse).real)
        return _Sums(
            new,
            np.maximum(sums.largest, abs(new)),
            sums.squares + abs_squared(new),
            sums.with_last + _paired(new, sums.last),
            sums.with_neighbour + _paired(new[1:], new[:-1]),
            along_H,
        )


def _paired(first: Array, second: Array) -> np.ndarray:
    """[2, P]: sums of their products, and of their mean squares where neither is missing. The ratio is within ±1."""
    squares = np.where((first != 0) & (second != 0), abs_squared(first) + abs_squared(second), 0) / 2
    return np.array([(first * second.conj()).real.sum(0), squares.sum(0)])


def _sums(model: Model, j: int, trials: Labelled) -> dict[str, np.ndarray]:
    """From the filter under the labelled hypothesis. Each is [3, trial]: a sum, its divisor, and its terms' number."""
    weights, rule = Weights(np.ones(model.num_hypotheses)), FixedSample(1)  # any would do, since no path heeds them
    probe = _Innovations(lambda _, ending: ending.kept, heeds_the_rule=False, hypothesis=j)
    sums = roll_out(Procedure.of(model, weights, rule, 1), trials, probe, in_numpy=True)
    # A flat channel that the model expects to be so, as `fit` makes it, has no surprises to judge.
    seen = ~np.isnan(trials.ys) & ~(flat_stretches(trials.ys).all(0) & (sums.largest.max(1) < _NO_SURPRISE))

    counts, pairs, neighbours = (
        x.sum((1, 2)) for x in (seen, seen[:, 1:] & seen[:, :-1], seen[..., 1:] & seen[..., :-1])
    )
    return {
        "variance": np.array([sums.squares.sum(0), counts, counts]),
        "variance along H": sums.along_H[[0, 1, 1]],
        "correlation from step to step": np.vstack([sums.with_last, pairs]),
        "correlation between neighbouring readings": np.vstack([sums.with_neighbour, neighbours]),
    }
