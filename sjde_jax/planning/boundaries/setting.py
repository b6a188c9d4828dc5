"""The problem that boundaries are fitted for: its epochs, its numbers of paths, and how a tally of them is read."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from sjde_jax._core.arrays import rounded
from sjde_jax._core.pytree import replace
from sjde_jax.cost.operating_point import Cost, summarise
from sjde_jax.decision.weights import Weights
from sjde_jax.models.loss import loss_of
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.boundaries.candidate import Candidate
from sjde_jax.planning.boundaries.control import Control
from sjde_jax.planning.certificate import critical_value
from sjde_jax.planning.dual import multipliers
from sjde_jax.planning.problem import PlanningProblem
from sjde_jax.planning.worst_case.figures import stated_errors, summarised
from sjde_jax.sequential.designs import RandomDesign, earliest_stop
from sjde_jax.sequential.rules.base import Schedule
from sjde_jax.sequential.rules.boundary import KNOT_SPACING, LEAST_TIME_WEIGHT, Boundary, num_cells
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Tally, num_groups
from sjde_jax.sequential.trials import Simulation, size_of

FINENESS, _COSTLY_FINENESS = 100, 16  # epochs in the typical time
FIRST_HORIZON = 4  # in typical times
TYPICAL_PER_KNOT = 200  # the first knot lies this far below the typical time, where stopping is beyond doubt
LEAST_TRIALS = 256
_RISK_HEADROOM = 4  # the search may raise the usual weights, and the knots must still reach their risks
_WIDENING, _MOST_WIDENING = 4, 20  # of the gaps between epochs, with the square of the time
_TIME_SHARE = 1 / 3  # of a fixed sample's time, which stopping on the readings usually takes
_LEAST_SHARE, _ESTIMATION_SHARE = 0.1, 0.4  # the least first shares of an error and of a loss, over an even one
_TRAINING_PATHS = 2**15
_TRAINING_WORK = 2**30  # floats over all epochs
_COSTLY_PATHS = 2**12  # the most for a model whose posteriors are sampled
_REPEATS = 4  # trials on each path of a random design, since drawing one costs as much as following several
NUMPY_WORK = 2**33  # floats over all steps; NumPy does that much in about the time that compiling would take
_NEVER, _ALWAYS = -1e30, 1e30  # continuation values below and above every risk
_TIME_FOR_MARGINS = 0.01  # fresh paths are added until the margins cost no more than this share of the time
_LEAST_FRESH, _MOST_FRESH = 2, 8  # times the training trials
_CONTROL_TRAINING = 3  # times the usual trials, since what early stops add to a fixed sample's errors is rare
# Each stated value has only its share of the paths, so they are more. The floats take 128 MiB.
_STATED_PATHS, _STATED_FRESH_PATHS, _STATED_FLOATS = 3 * 2**15, 3 * 2**17, 2**25
_USUAL_DRAWS = 2**16
_FRESH_WORK = 2**32  # floats over all steps of the fresh paths
_MOST_STDERR = 0.3  # of a ratio on the training paths; a bound that is rougher is slack, and needs no margin
MOST_FRESH_TRIALS = _TRAINING_PATHS // 2 * _CONTROL_TRAINING * _MOST_FRESH


def epoch_times(schedule: Schedule, typical: float, fineness: float, earliest: int) -> np.ndarray:
    """The allowed times, thinned to gaps of about typical / fineness, and to wider ones where few runs last."""
    last, times = int(schedule.max_time), [earliest - 1]
    while (t := times[-1]) < last:
        gap = max(typical, t * min(_WIDENING * (t / typical) ** 2, _MOST_WIDENING)) / fineness
        times.append(int(schedule.next_look(min(t + max(int(gap + (t > typical)), 1), last))))
    return np.array(times[1:], np.int32)


@dataclasses.dataclass(frozen=True)
class Setting:
    """The problem that boundaries are fitted for."""

    problem: PlanningProblem
    schedule: Schedule  # the problem's, with a menu's policy
    typical: float  # about the time of a fixed sample, which sets the size of everything else
    shares: np.ndarray  # of the bounds' multipliers in that fixed sample
    fineness: float
    horizon: float  # from this time on every boundary stops, so that no work grows with a max_time that is not needed
    has_control: bool = False
    doubts_posteriors: bool = False  # although they are exact, since counting has contradicted them
    earliest: int = 1  # at which the readings can have determined all that a stop needs
    # A menu's policy may follow the weights. This then gives a schedule's successor for some weights, or the very same
    # schedule if its prices are within a relative tolerance of them.
    repriced: Callable[[Schedule, Weights, float], Schedule] | None = None

    @property
    def time_weights(self) -> np.ndarray:
        return self.problem.time_weights

    @property
    def counts_by_posterior(self) -> bool:
        return traits_of(self.problem.model).has_exact_posteriors and not self.doubts_posteriors

    @property
    def last_time(self) -> int:
        """The epoch of the horizon."""
        return int(self.times[min(int(np.searchsorted(self.times, self.horizon)), len(self.times) - 1)])

    @property
    def reaches_max_time(self) -> bool:
        return self.last_time == self.times[-1]

    @functools.cached_property
    def critical(self) -> float:
        """The standard errors that the verdict adds. Every bound is moved to its limit, so they share the rate."""
        rate = self.problem.false_rate_per_kind / sum(len(bound.rows) or 1 for bound in self.problem.search.bounds)
        return critical_value(rate, num_groups(len(self.time_weights)))

    @functools.cached_property
    def times(self) -> np.ndarray:
        return epoch_times(self.schedule, self.typical, self.fineness, self.earliest)

    @property
    def losses_level_off(self) -> bool:
        return traits_of(self.problem.model).x_moves and not self.problem.search.bounds.are("error").all()

    @functools.cached_property
    def decay(self) -> np.ndarray:
        """At each epoch, the power of 1 / t as which a loss falls."""
        if not self.losses_level_off:
            return np.ones(len(self.times))
        times, powers = self.problem.decay_of_losses
        return np.interp(np.log(self.times), np.log(times), powers)

    @functools.cached_property
    def _usual_weights(self) -> Weights:
        return self.weights(np.log(self.typical * self.problem.search.bounds.sizes))

    @property
    def first_theta(self) -> np.ndarray:
        """With about the fixed sample's shares. Those of the errors come to about the mean time."""
        sizes = self.problem.search.bounds.sizes
        even, time = sizes / sizes.sum(), self.typical * _TIME_SHARE
        errors = time * (self.shares + _LEAST_SHARE * even)
        losses = self.typical * np.maximum(self.shares, _ESTIMATION_SHARE * even)
        return np.log(np.where(self.problem.search.bounds.are("error"), errors, losses))

    @functools.cached_property
    def blank(self) -> Boundary:
        """A boundary that never stops. Its knots reach beyond any risk that the usual weights can give."""
        error_weights, count, first_knot = (
            self._usual_weights.a,
            len(self.time_weights),
            self.typical / TYPICAL_PER_KNOT,
        )
        largest_risk = _RISK_HEADROOM * count * max(float(error_weights.max()), self.typical)
        if self.problem.search.bounds.layout:  # at stated values far from the priors, a step costs only this little
            largest_risk /= LEAST_TIME_WEIGHT
        shape = len(self.times), num_cells(count), int(np.log(largest_risk / first_knot) / KNOT_SPACING) + 3
        looks = None if self.schedule.looks is None else self.times
        arrays = np.array(first_knot), np.full(shape, _NEVER), np.zeros(shape[:2]), np.zeros(())
        return rounded(
            Boundary(
                self.schedule,
                error_weights,
                self.time_weights,
                self.times,
                *arrays,
                looks,
                bool(self._usual_weights.b.any()),
            )
        )

    @functools.cached_property
    def procedure(self) -> Procedure:
        mixture = rounded(layout.mixture()) if (layout := self.problem.search.bounds.layout) else None
        return Procedure.of(self.problem.model, self._usual_weights, self.blank, self.last_time, mixture=mixture)

    @functools.cached_property
    def paths_per_trial(self) -> int:
        return self.procedure.mixture.num_paths if self.procedure.mixture else len(self.time_weights)

    @functools.cached_property
    def work(self) -> float:
        """Floats for one step of one trial."""
        return self.paths_per_trial * size_of(self.procedure, self.problem.design, 0).working

    def epochs_until(self, time: float) -> int:
        return min(int(np.searchsorted(self.times, time)) + 2, len(self.times))

    @property
    def typical_epochs(self) -> int:
        """That a path lasts."""
        return self.epochs_until(_TIME_SHARE * self.typical)

    @property
    def floats_kept(self) -> int:
        """Of a training path at each epoch."""
        model, mixture = self.problem.model, self.procedure.mixture
        floats = traits_of(model).floats_per_belief if self.procedure.needs_means else 2 * model.num_hypotheses
        return floats + 3 + (len(mixture.priced.hypotheses) + 2 * model.num_params + 2 if mixture else 0)

    @property
    def _effort(self) -> float:
        """At stated values the margins are wide, and a user may narrow them by asking for more draws."""
        draws = self.problem.search.evaluator.sampling.num_draws
        return max(draws / _USUAL_DRAWS, 1) if self.procedure.mixture and not self.problem.may_add_draws else 1

    @property
    def training_trials(self) -> int:
        count = self.paths_per_trial
        if not self.problem.has_cheap_draws:
            return min(self.problem.search.evaluator.sampling.num_draws // 2, _COSTLY_PATHS // count)
        trials = min(
            _TRAINING_WORK / self.work / self.epochs_until(FIRST_HORIZON * self.typical), _TRAINING_PATHS / count
        )
        if self.procedure.mixture:  # a training path lasts about twice as long as one that the rule stops
            paths = min(_STATED_FLOATS / self.floats_kept / (2 * self.typical_epochs), _STATED_PATHS * self._effort)
            trials = paths / count
        return max(int(trials), LEAST_TRIALS) * (_CONTROL_TRAINING if self.has_control else 1)

    @property
    def _most_fresh_trials(self) -> int:
        if not self.problem.has_cheap_draws:
            return 2 * self.problem.search.evaluator.sampling.num_draws
        if self.procedure.mixture:
            return max(
                int(_STATED_FRESH_PATHS * self._effort / self.paths_per_trial), _LEAST_FRESH * self.training_trials
            )
        return _MOST_FRESH * self.training_trials

    def fresh_trials(self, theta: np.ndarray, stderrs: np.ndarray, mean_time: float, unseen: float = 0) -> int:
        """From the standard errors on the training paths. `unseen` over the trials is a further error, in steps."""
        if not self.problem.has_cheap_draws:
            return self._most_fresh_trials
        count, per_step = self.training_trials, self.critical / (_TIME_FOR_MARGINS * mean_time)
        wanted = max(count * (per_step * multipliers(theta) @ stderrs.clip(0, _MOST_STDERR)) ** 2, per_step * unseen)
        if not self.counts_by_posterior:  # errors are then counted, which is far rougher
            wanted = np.inf
        affordable = self._effort * _FRESH_WORK / self.work / self.epochs_until(mean_time)
        return int(max(min(wanted, affordable, self._most_fresh_trials), _LEAST_FRESH * count))

    def expected_margins(self, theta: np.ndarray, stderrs: np.ndarray, mean_time: float) -> np.ndarray:
        """Those of the verdict, from the standard errors on the training paths."""
        share = self.training_trials / self.fresh_trials(theta, stderrs, mean_time)
        return self.critical * share**0.5 * stderrs.clip(0, _MOST_STDERR)

    def weights(self, theta: np.ndarray) -> Weights:
        return rounded(self.problem.search.bounds.directions().weights(multipliers(theta)))

    def candidate(self, weights: Weights, rule: Boundary | None = None) -> Candidate:
        rule = self._until_horizon(replace(rule or self.blank, error_weights=weights.a))
        pinned, last_time = rounded(self.procedure.filter.pinned), np.asarray(self.last_time, np.int32)
        return Candidate(rule, weights, pinned, last_time, self.procedure.form, self.procedure.mixture)

    def _until_horizon(self, rule: Boundary) -> Boundary:
        """At max_time a run is cut off instead, and says so."""
        is_over = (self.times >= self.last_time) & (not self.reaches_max_time)
        return replace(rule, table=rounded(np.where(is_over[:, None, None], _ALWAYS, rule.table)))

    def simulation(self, trial_steps: float, always_pools: bool = False, of_priors: bool = False) -> Simulation:
        """For so many steps of trials in all."""
        design, mesh = self.problem.design.until(self.last_time), self.problem.search.evaluator.sampling.mesh
        procedure = replace(self.procedure, mixture=None) if of_priors else self.procedure
        repeats = _REPEATS if isinstance(design, RandomDesign) and not procedure.mixture else 1
        is_small = trial_steps * self.work < NUMPY_WORK
        options = {"mesh": mesh, "is_small": is_small, "repeats": repeats, "always_pools": always_pools}
        options["most_trials"] = self._most_fresh_trials
        return Simulation(procedure, design, self.times[self.times <= self.last_time], **options)

    def until_horizon(self, candidate: Candidate | None) -> Candidate:
        """Without a candidate, the paths go on to the horizon."""
        found = self.candidate(candidate.weights if candidate else self._usual_weights)
        return replace(found, rule=self._until_horizon(candidate.rule)) if candidate else found

    def cost(self, tally: Tally, candidate: Candidate, control: Control | None, cross_terms: bool) -> Cost:
        model, draws = self.problem.model, round(tally.counts.mean())
        points = tally.points(self.counts_by_posterior) if control is None else control.applied(tally, candidate)
        if tally.counted and not candidate.weights.b.any():  # quadrature then need not resolve the estimates
            points = points._replace(estimation_costs=tally.counted.replicates("loss"))
        if layout := self.problem.search.bounds.layout:
            points, trials = points._replace(stated=stated_errors(tally, layout)), draws // layout.mixture().repeats
            return summarised(points, candidate.weights, layout, trials, loss_of(model).of_an_error())
        cost = summarise(points, candidate.weights, draws, cross_terms, loss_of(model).of_an_error())
        # A control variate can take a figure that is all but 0 below it.
        return rounded(jax.tree.map(lambda x: np.maximum(x, 0), cost))


def setting_of(problem: PlanningProblem) -> Setting:
    """For a known or a random design, whose fixed sample sets the scales."""
    (typical, optimum), earliest = problem.guess, earliest_stop(problem.typical_design, problem.model)
    fineness, shares = FINENESS if problem.has_cheap_draws else _COSTLY_FINENESS, multipliers(optimum.theta)
    return Setting(problem, problem.schedule, typical, shares, fineness, FIRST_HORIZON * typical, earliest=earliest)
