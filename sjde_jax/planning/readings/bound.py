"""A lower bound on the mean time of every rule that meets the targets (Rogers; Andersen and Broadie).

For any multipliers w, such a rule's mean time is at least its Lagrangian, time + combined cost - sum w. For any
martingale M from 0, that is at least E[min_t (time so far + risk_t - M_t)] - sum w. Here M sums the surprises in the
fitted value. The fit decides how tight the bound is, never whether it is true.
"""

from typing import Any

import numpy as np

from sjde_jax._core.arrays import quietly, rounded, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.linalg import adjoint, matmul, psd_root
from sjde_jax.cost.draws import REPLICATES
from sjde_jax.cost.operating_point import mean_and_stderr
from sjde_jax.cost.quantile import to_normal
from sjde_jax.decision.optimal import normalise
from sjde_jax.decision.weights import SEPARATED
from sjde_jax.models.gaussian.sources import mirror_along
from sjde_jax.planning.readings.fitting import Training
from sjde_jax.planning.readings.multipliers import Fit, Solver, training_for
from sjde_jax.planning.readings.planner import FINENESS, typical_time
from sjde_jax.planning.readings.walks import GaussianWalk, Stage, judged
from sjde_jax.planning.tuner import searching
from sjde_jax.sequential.design import Design

_LANES = 2**12
_WORK = 2**33
_INNER_DRAWS = 96  # over all hypotheses


def lower_bound(key: Any, plan: Any, design: Any, progress: bool) -> tuple[float, float]:
    model, schedule = plan._procedure()[0], to_host(plan.rule._schedule)
    if not model._is_exact:
        raise InputError("A lower bound needs exact posteriors, so a Gaussian model. Sampled ones would prove nothing.")
    paths, time_weights = Design.of(design, model, plan.max_time), to_host(plan.time_weights)
    with searching(key, model, plan.targets, None, None, "lower bound", progress) as search, quietly():
        typical = typical_time(search, paths, schedule)[0]
        training = training_for(search, paths, schedule, time_weights, typical, 2 * FINENESS)
        fit = Solver(training, training.regression, search, time_weights, typical).solve(
            np.ones(len(search.bounds.limits)), 6, 8
        )
        value, stderr = mean_and_stderr(_dual(search.bench.fresh_seed(), training, fit, search.bench.tick))
    value, first = value - np.exp(fit.theta).sum(), schedule.next_look(1)
    return (float(value), float(stderr)) if value > first else (float(first), 0.0)


def _dual(seed: Any, training: Training, fit: Fit, tick: Any) -> np.ndarray:
    """Replicates of the bound on the Lagrangian."""
    course, rule, count, means = training.course, fit.rule, len(fit.weights.a), training.form != SEPARATED
    pairs = max(_INNER_DRAWS // count // 2, 2)
    lanes = min(_LANES, _WORK / (course.work(means, training.form) * 2 * pairs * count * len(course.times)))
    walk: GaussianWalk = course.walk(seed, int(lanes), means)

    def values(k: int, draws: Any) -> tuple[Any, Any]:
        """The risk, and the fitted value."""
        decision, expense, probs = judged(draws, fit.weights, training.form)
        risk = (fit.weights.a[:, None] * probs * (np.arange(count)[:, None] != decision)).sum(0) + expense
        place = rule.place(draws.posteriors.log_evidence, decision, expense)
        return risk, risk if k == len(course.times) - 1 else np.minimum(
            risk, place.unit * rule.going_on(k, place) + expense
        )

    # A rule that stops between two stages is given the later one's data, at the price of the earliest time between.
    prices = np.diff(rule.schedule.next_look(course.times - np.array(course.gaps) + 1), prepend=0)
    channel = rounded(course.model._channel(0 * course.stage(0, None, walk.paths).root))
    spent, least = np.zeros(len(walk.units)), np.inf
    for k, price in enumerate(prices):
        tick()
        z, before = walk.z, channel.beliefs(channel.centres[..., 0, :], walk.z - channel.centres[..., 0, :, None])
        probs = stack(normalise(before.log_evidence.reshape(count, -1)))
        risk, value = values(k, walk.advance(k))
        expected = 0
        for prob, following in zip(probs, _following(walk, walk.stage, channel, before.means, z, pairs), strict=True):
            expected = expected + prob * values(k, walk.draws(walk.stage.channel, following))[1].reshape(
                len(prob), -1
            ).mean(1)
        spent += price * (rule.time_weights @ probs) - (value - expected)
        least, channel = np.minimum(least, spent + risk), walk.stage.channel
    return np.bincount(walk.replicates, least, REPLICATES) / walk.per_replicate


def _following(walk: GaussianWalk, stage: Stage, channel: Any, means: Any, z: Any, pairs: int) -> Any:
    """Under each hypothesis, draws of the next statistic given the data so far: [..., S, lanes x 2 pairs].

    They come in opposite pairs, and are stratified along the line to the mean of the other hypotheses.
    """
    model, count, (size, lanes) = walk.course.model, len(means), z.shape[-2:]
    centres = [rounded(model._read(stage.gains, model._signal(i, np.moveaxis(means[i], 0, -2)))) for i in range(count)]
    for i, centre in enumerate(centres):
        covs = to_host(channel.covs[..., i, :] if channel.diagonal else channel.covs[..., i, :, :])
        root = (
            np.sqrt(covs)[..., None] * np.eye(size)
            if channel.diagonal
            else adjoint(psd_root(covs + 0j if model.is_complex else covs))
        )
        spread = model._read(
            stage.gains, model._signal(i, np.nan_to_num(root)) - model._signal(i, np.zeros(root.shape[-2:]))
        )
        colour = rounded(np.linalg.cholesky(np.eye(size) + matmul(spread, adjoint(spread))))
        slope = matmul(adjoint(colour), centre - sum(centres) / count)
        slope = np.concatenate([slope.real, slope.imag], -2) if model.is_complex else slope
        normals = walk.rng.standard_normal((*slope.shape, pairs), slope.dtype)
        strata = (np.arange(pairs) + walk.rng.random((*slope.shape[:-2], lanes, 1))) / pairs
        normals[..., 0, :, :] = to_normal((strata * 2**31).astype(np.uint32))
        mirror = mirror_along(slope.mT / (abs(slope).max() + 1e-30) * 1e3).mT[..., None]
        normals -= 2 * mirror * (mirror * normals).sum(-3, keepdims=True)
        normals = (
            0.5**0.5 * (normals[..., :size, :, :] + 1j * normals[..., size:, :, :]) if model.is_complex else normals
        )
        noise = model._read(stage.take, matmul(colour, normals.reshape(*z.shape[:-1], -1))).reshape(*z.shape, pairs)
        middle = (model._read(stage.keep, z) + model._read(stage.take, centre))[..., None]
        yield np.concatenate([middle + noise, middle - noise], -1).reshape(*z.shape[:-1], -1)
