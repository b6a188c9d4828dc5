"""A lower bound on the mean time of every rule that meets the targets (Rogers; Andersen and Broadie).

For any multipliers w, such a rule's mean time is at least its Lagrangian, time + combined cost - sum w. For any
martingale M from 0, that is at least E[min_t (time so far + risk_t - M_t)] - sum w. Here M sums the surprises in the
fitted value. The fit decides how tight the bound is, never whether it is true.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import numpy as np

from sjde_jax._core.arrays import extended, namespace, quietly, repeat
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import total
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array
from sjde_jax.models.filtering import Predictor
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.boundaries.fitting import Fitter
from sjde_jax.planning.boundaries.setting import FINENESS, setting_of
from sjde_jax.planning.problem import PlanningProblem
from sjde_jax.sequential.designs import KnownDesign
from sjde_jax.sequential.inference import Inference
from sjde_jax.sequential.rollout import Probe, Rollout, Standing, Turn
from sjde_jax.sequential.rules.base import count_up_to
from sjde_jax.sequential.rules.boundary import Boundary
from sjde_jax.sequential.rules.padding import standard_rows
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Report

_PATHS = 2**12
_LEAST_TRIALS = 64
_WORK = 2**33  # floats over all inner draws
_INNER_DRAWS = 96  # of the next reading, over all hypotheses


@quietly()
def lower_bound(problem: PlanningProblem) -> tuple[float, float]:
    evaluator, design, schedule = problem.search.evaluator, problem.design, problem.schedule
    if not traits_of(problem.model).has_exact_posteriors:
        raise InputError(
            "A lower bound needs exact posteriors: a Gaussian, Binomial or Poisson model, or a general one that takes "
            "quadrature, with the squared error. Sampled ones would prove nothing."
        )
    setting = dataclasses.replace(
        setting_of(problem),
        schedule=schedule._replace(planned_gains=None),
        fineness=2 * FINENESS,
        horizon=design.max_time,
    )
    fitter = Fitter(setting, problem.start.boundary_theta, keeps_values=True)
    fit = fitter.fit_at(fitter.refined()[1].theta)
    count = len(problem.time_weights)
    steps, work = len(setting.times) * count * 2 * _pairs(count), setting.work / setting.paths_per_trial * count
    trials = int(max(min(_PATHS // count, _WORK / work / steps), _LEAST_TRIALS))
    simulation = setting.simulation(trials * steps / 4 * work / setting.work, always_pools=True, of_priors=True)
    # A rule that stops between two epochs is given the later one's data, at the price of the earliest time between.
    earliest, times = setting.earliest if isinstance(design, KnownDesign) else 1, simulation.times
    lengths = np.diff(schedule.next_look(np.r_[earliest, times[:-1] + 1]), prepend=0).astype(float)
    times, lengths = (extended(column, standard_rows(len(times))) for column in (times, lengths))
    probe = _Martingale(_least, heeds_the_rule=False, times=times, lengths=lengths)
    job = fit.candidate.job(simulation, evaluator.fresh_seed(), probe)
    lagrangian, stderr = simulation.tally(job, trials, lambda _: evaluator.tick()).mean("loss", np.ones(count))
    value, first = lagrangian - np.exp(fit.theta).sum(), schedule.next_look(1)
    return (float(value), float(stderr)) if value > first else (float(first), 0.0)


def _pairs(count: int) -> int:
    return max(_INNER_DRAWS // count // 2, 2)


class _Account(NamedTuple):
    probs: Array  # q at the last epoch
    spent: Array  # the time so far, less M
    least: Array


def _least(procedure: Procedure, ending: Standing) -> Report:
    return Report(0 * ending.own.truth, {"loss": ending.kept.least})


@pytree
class _Martingale(Probe):
    """Follows every path to max_time, and keeps the least of its time so far + risk - M."""

    times: Any = None  # at which the epochs end
    lengths: Any = None  # what they are charged, in steps

    def start(self, procedure: Procedure) -> _Account:
        count, zero = procedure.model.num_hypotheses, namespace(self).zeros(1, self.lengths.dtype)
        return _Account(np.ones((count, 1), zero.dtype) / count, zero, zero + np.inf)

    def keep(self, rollout: Rollout, turn: Turn) -> _Account:
        (epoch, (before, _, own, (probs, spent, least)), prepared, _, belief), procedure = turn, rollout.procedure
        xp, rule, time = namespace(probs), cast(Boundary, procedure.rule), epoch.start + epoch.steps
        row, is_last, pairs = count_up_to(rule.times, time) - 1, time >= rollout.scenario.max_time, _pairs(len(probs))

        def value_of(belief: Inference) -> Array:
            features = rule.features(belief.log_evidence, belief.optimal)
            onward = features.unit * (rule.continuation(row, features) + features.estimation_risk)
            return xp.where(is_last, belief.risk, xp.minimum(belief.risk, onward))

        def add_hypothesis(i: Array, expected: Array) -> Array:
            draw = cast(Predictor, rollout.scenario.simulator).predictor(
                own.hidden, prepared.factors, before.of_readings, i, pairs, epoch.start
            )

            def add_draw(k: Array, values: Array) -> Array:
                return values + value_of(procedure.belief(procedure.observe(before, prepared, draw(k))))

            return expected + probs[i] * repeat(2 * pairs, add_draw, 0 * spent, xp) / (2 * pairs)

        surprise = value_of(belief) - repeat(len(probs), add_hypothesis, 0 * spent, xp)
        length = self.lengths[count_up_to(self.times, time - 1)]
        spent = spent + length * total(rule.time_weights[:, None] * probs) - surprise
        return _Account(
            belief.probs, spent, xp.where(rule.schedule.allows(time), xp.minimum(least, spent + belief.risk), least)
        )
