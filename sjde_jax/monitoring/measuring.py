"""What a monitor does, from short paths with a change.

The run length L needs no long paths. Under H0 an alarm comes for certain, and R is the likelihood ratio of a change at
any step. Splitting each alarm's probability in the shares 1 : R gives, with T the alarm's time,

    1 = E_0[1 / (1 + R_T)] + sum over k of E_k[1 / (1 + R_T), and T >= k].

The first term is L times a rate, which the quiet steps before the change show. The second is L times the mean of
1 / (1 + R_T) after a late change, plus what the early changes differ by. Every term is at most 1 / (1 + threshold).

That takes the stream to have settled by the time of the change. It may not have: old starts go on gathering, and under
a prior for H0 the streams that last are those whose x seldom raises an alarm. So a second set of paths stays quiet for
as long as the work allows. It gives the factor by which the short paths are off, which hardly moves with the rule.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jax.sharding import Mesh

from sjde_jax._core.arrays import namespace, quietly, rounded, to_host
from sjde_jax._core.display import Tabular, plus_minus
from sjde_jax._core.hypotheses import largest, stack, total
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array, Scalar, Seed
from sjde_jax.cost.operating_point import UNSEEN, Cost, Points, mean_and_stderr, summarise
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import simulator_of
from sjde_jax.monitoring.alarm import AlarmRule, procedure_for
from sjde_jax.monitoring.changes import ChangeSimulator
from sjde_jax.monitoring.statistic import ChangeFilter, log_statistic
from sjde_jax.sequential.designs import Design
from sjde_jax.sequential.rollout import Probe, Standing
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Report
from sjde_jax.sequential.trials import Simulation

WORK = 2**33  # floats over all steps of a set of paths, which two cores take a few seconds for
_MOST_QUIET_STEPS = 2**25  # in all the long paths together
_LEAST_QUIET_PATHS, _MOST_QUIET_PATHS = 2**11, 2**17  # they resolve the run length to about 2% and to 0.3%
_FOLLOWED = 8  # run lengths; at a steady rate only 0.03% of the paths last so long
_STRETCH = 4  # times the usual work, which counting whole runs is worth
_SETTLED = 2**10  # steps, where alarms are too rare to wait for; four times the default memory
_ALARMS_PER_CHANGE = 0.5  # a path with a change tells about as much of the rate as so many counted alarms


Sums = dict[str, np.ndarray]  # of each figure, [groups, changes, decisions]


class Correction(NamedTuple):
    """The factor on the run length of some short paths. It brings the long paths' error in place of theirs."""

    factor: float = 1.0
    relative_stderr: float = 0.0
    explained: Scalar = 0.0  # of each group's relative error, as it was under the rule that the factor is of


@pytree
class MonitorStudy(Tabular):
    """What a monitor does on simulated streams. Each figure has its standard error beside it, named `<field>_stderr`.

    Attributes:
        run_length: the mean number of steps to a false alarm. Where they are too rare to resolve, as beside a change
            that one reading shows, it is a lower limit, and its standard error is infinite.
        mean_delay: the readings from the first changed one to the alarm, averaged over the changes. The change comes
            after `quiet_steps` without an alarm.
        mean_delay_by_hypothesis: [J], with NaN for H0.
        missed_share: of the changes, that had raised no alarm after `max_delay` steps. They count with that delay.
        achieved: the errors and losses at a true alarm. Its `error_probs[0]` is the rate of false alarms in a step.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> monitor = sj.monitor(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), 500, 1.0)
        >>> print(f"{monitor.simulate(jax.random.key(1)).mean_delay:.0f}")
        8
    """

    run_length: float
    run_length_stderr: float
    mean_delay: float
    mean_delay_stderr: float
    mean_delay_by_hypothesis: Array
    mean_delay_by_hypothesis_stderr: Array
    missed_share: float
    missed_share_stderr: float
    achieved: Cost
    quiet_steps: int = static()
    max_delay: int = static()

    def _tables(self) -> list[list[list[str]]]:
        names = ["run_length", "mean_delay", *["missed_share"] * bool(self.missed_share)]
        return [[names, [plus_minus(getattr(self, name), getattr(self, f"{name}_stderr")) for name in names]]]


def _report(procedure: Procedure, ending: Standing) -> Report:
    """A path counts towards each change by its exact posterior, given the step of the change."""
    (belief, state, stops, own, _), filter = ending, cast(ChangeFilter, procedure.filter)
    (decision, estimate), true = procedure.decide(state.memory, belief), filter.true_posteriors(state.of_filter)
    time, start, is_early = state.progress.time, own.hidden.start, own.hidden.is_early
    xp, is_true = namespace(time, start), time >= start
    is_late, log_odds = is_true & ~is_early, xp.where(is_true & ~is_early, true.log_evidence, 0)
    odds = xp.exp(log_odds - largest(log_odds))
    # A path that is cut off might yet raise the alarm at the threshold itself.
    log_R = xp.maximum(log_statistic(belief.log_evidence), cast(AlarmRule, procedure.rule).log_threshold)
    share, losses = 1 / (1 + xp.exp(log_R)), stack(true.expected_losses(estimate - filter.origin[:, None]))
    figures = {
        "late": is_late,
        "delay": is_late * (time - start + 1),
        "loss": xp.where(is_late, losses, 0),
        "missed": is_late & ~stops,
        "late_share": is_late * share,
        "quiet": xp.minimum(time, start - 1),
        "false_share": ~is_true * share,
        "false": ~is_true & ~is_early,
        "waited": xp.minimum(time, start - 1) * ~is_early,
        "early": is_early,
        "early_true": is_early & is_true,
        "early_share": (is_early & is_true) * share,
    }
    return Report(decision, {name: x.astype(odds.dtype) for name, x in figures.items()}, odds / total(odds))


class Measurer:
    """Simulations of one model's changes, under rules that differ only in their numbers."""

    def __init__(
        self, model: Model, weights: Weights, rule: AlarmRule, design: Design, quiet_steps: int, mesh: Mesh | None
    ) -> None:
        """Paths end at the design's `max_time`."""
        procedure = procedure_for(model, weights, rule, design.example, quiet_steps + 1)
        own = simulator_of(model, to_host(cast(ChangeFilter, procedure.filter).each), design.example, 1)
        changes = ChangeSimulator(own, np.asarray(quiet_steps + 1, np.int32)), model.num_hypotheses - 1
        self._simulation = Simulation(procedure, design, np.arange(1, design.max_time + 1), mesh=mesh, data=changes)
        self.quiet_steps, self._max_delay = quiet_steps, design.max_time - quiet_steps

    @property
    def work(self) -> float:
        """Floats for one step of one path."""
        return self._simulation.size.working

    def sums(self, seed: Seed, weights: Weights, rule: AlarmRule, paths: int, tick: Callable[[], object]) -> Sums:
        job = self._simulation.job_for(seed, Probe(_report), weights=rounded(weights), rule=rounded(rule))
        sums = self._simulation.tally(job, -(-paths // (len(weights.a) - 1)), lambda _: tick()).sums
        return {name: values[0] for name, values in sums.items() if np.ndim(values)}

    @quietly()
    def study(self, sums: Sums, weights: Weights, rule: AlarmRule, correction: Correction) -> MonitorStudy:
        count = len(weights.a)
        found = _Figures(*_pseudo_values(lambda totals: _figures(totals, self.quiet_steps), sums))
        rate, rate_stderr = mean_and_stderr(found.rate - found.rate.mean() * correction.explained)
        late = sums["late"].sum()
        rate_stderr = max(rate_stderr, UNSEEN / (late * (1 + np.exp(float(rule.log_threshold)))))
        rate, rate_stderr = (
            np.array([rate, np.hypot(rate_stderr, rate * correction.relative_stderr)]) / correction.factor
        )
        spread = rate_stderr / rate**2 if rate > rate_stderr else np.inf
        rate = min(max(rate, rate_stderr), np.exp(-float(rule.log_threshold)))  # which the martingale guarantees
        probs, losses = (np.pad(x, ((0, 0), (1, 0), (0, 0))) for x in (found.decisions, found.losses))
        probs[:, 0, :2] = 1 - rate, rate
        cost = to_host(
            summarise(Points(probs, losses, np.ones(count, bool)), weights, max(round(late / (count - 1)), 1))
        )
        # With one change there is no wrong diagnosis to have missed.
        stderrs = np.r_[rate_stderr, cost.error_probs_stderr[1:] * (count > 2)]
        delay, delays, missed = map(mean_and_stderr, (found.delays.mean(1), found.delays, found.missed))
        return MonitorStudy(
            run_length=float(1 / rate),
            run_length_stderr=float(spread),
            mean_delay=float(delay[0]),
            mean_delay_stderr=float(delay[1]),
            mean_delay_by_hypothesis=np.r_[np.nan, delays[0]],
            mean_delay_by_hypothesis_stderr=np.r_[np.nan, delays[1]],
            missed_share=float(missed[0]),
            missed_share_stderr=float(missed[1]),
            achieved=replace(cost, error_probs_stderr=stderrs),
            quiet_steps=self.quiet_steps,
            max_delay=self._max_delay,
        )


class LongPaths:
    """Paths that stay quiet for several run lengths; or else, until the stream has settled."""

    def __init__(self, measurer_for: Callable[[int], Measurer], short: Measurer, run_length: float) -> None:
        """`measurer_for` takes the quiet steps."""
        self._short, steps = short, min(WORK / short.work, _MOST_QUIET_STEPS)
        quiet = _FOLLOWED * run_length
        if run_length * _LEAST_QUIET_PATHS > _STRETCH * steps:
            quiet = max(min(steps / _LEAST_QUIET_PATHS, _SETTLED), short.quiet_steps, 1)
        self._measurer, self._paths = measurer_for(int(quiet)), min(steps / min(quiet, run_length), _MOST_QUIET_PATHS)

    @quietly()
    def correction(
        self, seed: Seed, weights: Weights, rule: AlarmRule, short: Sums, tick: Callable[[], object], share: float = 1
    ) -> Correction:
        """Of the `short` paths' sums under this rule, from a share of the long paths."""
        sums = self._measurer.sums(seed, weights, rule, int(share * max(self._paths, _LEAST_QUIET_PATHS)), tick)
        length, stderr = mean_and_stderr(_pseudo_values(_waited, sums)[0])
        rough = self._short.study(short, weights, rule, Correction())
        if not (stderr < length / 2 and rough.run_length_stderr < np.inf):  # it is then a lower limit in any case
            return Correction()
        rates = _pseudo_values(lambda totals: _figures(totals, self._short.quiet_steps), short)[0]
        return Correction(float(length * rates.mean()), float(stderr / length), rates / rates.mean() - 1)


def _waited(totals: Sums) -> tuple[Array]:
    """The steps that the paths were seen to wait, and those that the lasting ones would still wait at their rate."""
    whole = {name: values.sum((-2, -1)) for name, values in totals.items()}
    lasting, paths = whole["late"].clip(1e-30), whole["false"] + whole["late"]
    rate = whole["late_share"] / lasting + whole["false_share"] / whole["quiet"]
    # The starts that a lasting path already holds bring its alarm nearer by about one delay.
    wait = 1 / rate.clip(1e-300) - whole["delay"] / lasting
    worth = _ALARMS_PER_CHANGE * whole["late"]
    wait = (whole["waited"] + worth * wait) / (whole["false"] + worth)
    return ((whole["waited"] + whole["late"] * wait) / paths,)


class _Figures(NamedTuple):
    rate: Array  # of false alarms
    delays: Array
    missed: Array
    decisions: Array
    losses: Array


def _figures(totals: Sums, quiet_steps: int) -> _Figures:
    """From sums [..., changes, decisions]."""
    whole = {name: values.sum((-2, -1)) for name, values in totals.items()}
    share, late = whole["late_share"] / whole["late"], totals["late"].sum(-1, keepdims=True)
    early = quiet_steps * (whole["early_share"] - share * whole["early_true"]) / whole["early"].clip(1e-30)
    rate = (share + whole["false_share"] / whole["quiet"].clip(1)) / (1 - early)
    delays = totals["delay"].sum(-1) / late[..., 0]
    return _Figures(rate, delays, whole["missed"] / whole["late"], totals["late"] / late, totals["loss"] / late)


def _pseudo_values(function: Callable[[Sums], tuple[Array, ...]], sums: Sums) -> list[Array]:
    """The jackknife's, for sums by group. Their mean is the figure, and their spread gives its standard error."""
    totals, groups = {name: values.sum(0) for name, values in sums.items()}, len(sums["mass"])
    whole, without = function(totals), function({name: totals[name] - values for name, values in sums.items()})
    return [x + (groups - 1) * (y.mean(0) - y) for x, y in zip(whole, without, strict=True)]
