"""What `plan` returns: a procedure that carries all that it needs."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.arrays import double_precision, is_concrete, rounded, take, to_host
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.display import plus_minus
from sjde_jax._core.errors import InputError
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.seeds import as_keys, as_seed
from sjde_jax._core.types import Array, ArrayLike, DesignLike, Gains, Key
from sjde_jax.models.base import Model
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import needs_double
from sjde_jax.models.stepwise import Truths
from sjde_jax.models.sums import sum_law_of
from sjde_jax.models.traits import traits_of
from sjde_jax.models.variants import at_resolution, resolution_for
from sjde_jax.planning import stacking
from sjde_jax.planning.analysis.analysing import Analysis, Deployed, analysed
from sjde_jax.planning.boundaries.bound import lower_bound
from sjde_jax.planning.boundaries.prices import Fitted, Prices, prices_of
from sjde_jax.planning.boundaries.setting import TYPICAL_PER_KNOT
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.differentiating import Gradient, gradient_of, multipliers_of
from sjde_jax.planning.exact.forward import Looks, computed
from sjde_jax.planning.exact.route import exact_lower_bound
from sjde_jax.planning.operating_curve import (
    MAX_POINTS,
    OperatingCurve,
    as_curve,
    as_hypotheses,
    check_reach,
    simulated,
)
from sjde_jax.planning.problem import PlanningProblem, Start
from sjde_jax.planning.results import PROOFS, Tuned
from sjde_jax.planning.stopping_table import StoppingTable, looks_of, stopping_table
from sjde_jax.planning.targets import Targets
from sjde_jax.planning.tuner import searching
from sjde_jax.planning.worst_case.evaluator import at_stated_values
from sjde_jax.planning.worst_case.figures import WorstCase
from sjde_jax.planning.worst_case.values import warn_of_baseline
from sjde_jax.sequential.designs import Design, as_design, information_at_the_end
from sjde_jax.sequential.policy import Policy
from sjde_jax.sequential.result import RunResult
from sjde_jax.sequential.rules.base import Rule, schedule_of
from sjde_jax.sequential.rules.boundary import Boundary
from sjde_jax.sequential.rules.on_the_sum import SumBoundary
from sjde_jax.sequential.rules.sjde import SJDE
from sjde_jax.sequential.rules.tabled import TabledRule
from sjde_jax.sequential.running import run_rule
from sjde_jax.sequential.simulation import StudyArguments, run_study
from sjde_jax.sequential.streaming import Stream, stream_rule
from sjde_jax.sequential.study import Study

NO_GRADIENT = (
    "Its time is a whole number of steps on each path of H, and has no gradient. Plan with stop_on='readings', or "
    "differentiate sj.optimal_cost at the plan's weights."
)
NO_STATED_GRADIENT = "A plan for targets with at= has no gradient and no prices. Compare two plans instead."
_LEAST_SHARE = 1e-3  # of the largest multiplier


class LowerBound(NamedTuple):
    """No rule meets the targets in less mean time than `value`, up to its Monte Carlo error `stderr`.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, targets = sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 1.0, 20, stop_on="readings")
        >>> print(f"{plan.lower_bound(jax.random.key(0)).value:.2f} {plan.mean_time:.2f}")
        3.79 3.79
    """

    value: float
    stderr: float


@pytree
class Plan(Tuned):
    """A procedure that meets the targets soonest, with the fields of `Tuned`.

    `outcome` is "impossible" only if no amount of data helps, and "needs_more_time" if `max_time` is proved too short.
    Plans of one shape stack with `jax.tree.map`, and `vmap` then maps `run` and `stream` over them.

    Attributes:
        alpha: for `sj.run` and `sj.simulate`, with `weights`. NaN if the outcome is "impossible", or if the rule stops
            on the readings.
        mean_time, mean_time_stderr: the stopping time, weighted by `time_weights`; infinite if "impossible".
        mean_time_by_hypothesis, mean_time_by_hypothesis_stderr: [J], the same under each hypothesis.
        stop_on, max_time, model: as given.
        time_weights: [J], as given but summing to 1.
        rule: the `Rule` that the methods run. None if the outcome is "impossible".
        mean_cost, mean_cost_stderr: on a menu, the mean of the options' costs, weighted like `mean_time`; else None.
        worst: for targets with `at`, a `WorstCase`; else None. `achieved` holds the averages over the priors.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, targets = sj.Binomial([0.2, 0.6]), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 5, 4, stop_on="readings")
        >>> print(plan.outcome, f"{plan.mean_time:.2f}", plan.run([4]).decision)
        met 1.32 1
        >>> init, step = plan.stream()
        >>> print(step(init(), 0, 5)[1].status)
        stopped
    """

    alpha: float
    mean_time: float
    mean_time_stderr: float
    mean_time_by_hypothesis: Array | None = None
    mean_time_by_hypothesis_stderr: Array | None = None
    stop_on: str = static(default="design")
    max_time: int = static(default=1000)
    time_weights: Array | None = None
    model: Model | None = None
    rule: Rule | None = None
    _H: Array | None = None
    _function: Any = static(default=None)
    _seed: Any = None
    _level: int | None = static(default=None)  # the resolution of a general model's nodes, under its released name
    mean_cost: float | None = None
    mean_cost_stderr: float | None = None
    _sizes: Array | None = None  # of the arrays that `_packed` has padded
    worst: WorstCase | None = None

    _packed, _unpacked = stacking.packed, stacking.unpacked

    def _procedure(self) -> tuple[Model, Any, Any, Rule]:
        if self.outcome == "impossible" or (self.outcome in PROOFS and self.rule is None):
            raise InputError(f"This plan is a proof, not a procedure: {self.reason}")
        if self.model is None or self.rule is None:
            raise InputError("This plan was stored without its model. Load it with sj.load_tuned(path, model=...).")
        model = at_resolution(self.model, self._level)
        return model, self.weights, self.alpha if isinstance(self.rule, SJDE) else None, self.rule

    @property
    def _policy(self) -> Policy | None:
        return None if self.rule is None else schedule_of(self.rule).policy

    def _refuse_a_menu(self, name: str) -> None:
        if self._policy:
            raise InputError(f"{name} is not available for a plan on a menu. Use plan.simulate, or compare two plans.")

    def _design(self, design: DesignLike) -> Any:
        if design is None and self._policy:
            return self._policy.menu
        return design if design is not None else self._H if self._function is None else self._function

    def run(
        self,
        ys: Annotated[ArrayLike, "T M"],
        Hs: Annotated[ArrayLike, "T M N"] | None = None,
        *,
        choices: Annotated[ArrayLike, "T"] | None = None,
    ) -> RunResult:
        """Stops, decides and estimates on recorded data, as `sj.run` does. It works under `jit` and `vmap`.

        Args:
            ys: [T, M], one row per step. NaN is a missing reading.
            Hs: the H of each step, or one for all. By default that of the plan, if its design is known.
            choices: on a menu, the number of the option that each step measured; `Hs` will do too. By default they are
                those that the plan asks for. `ys` may then also be [T, K, M], with a reading of every option.

        Raises:
            InputError: if the readings do not fit the model, or if the plan is a proof or was stored without its model.
        """
        true_steps = self.max_time if Hs is None and self._is_stacked else None
        Hs = self._known_H(Hs, _length(ys) if Hs is None else 0)
        result = run_rule(self._seed, *self._procedure(), ys, Hs, choices, true_steps)
        if self.worst is not None and is_concrete(self, result):
            warn_of_baseline(self.targets.at, self._procedure()[0], result._sums)
        return result

    @property
    def _is_stacked(self) -> bool:
        return self._H is not None and shapes_of(self._procedure()[0]).is_stacked(self._H)

    def _known_H(self, Hs: Gains, steps: int) -> Any:
        if Hs is not None or self._H is None:
            return Hs
        if not self._is_stacked:
            return self._H[None].repeat(steps, 0)
        return self._H[np.minimum(np.arange(steps), len(self._H) - 1)]  # the rule has stopped by the end

    def stream(self) -> Stream:
        """The same for live data, as an init/step pair like that of `sj.stream`."""
        Hs = self._known_H(None, 1)
        if self._function is not None and traits_of(self._procedure()[0]).keeps_steps:
            Hs = self._function(as_keys(np.zeros(2, np.uint32)), self.max_time)
        return stream_rule(self._seed, *self._procedure(), take(Hs, 0))

    def simulate(
        self,
        key: Key,
        num_trials: int = 10_000,
        *,
        design: DesignLike = None,
        truth: Model | None = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Study:
        """Runs whole trials, as `sj.simulate` does. A stored plan for a random design needs that `design` again."""
        return run_study(self._trials(key, num_trials, design, truth, mesh, progress))[0]

    def _trials(
        self, key: Key, num_trials: int, design: DesignLike, truth: Model | None, mesh: Mesh | None, progress: bool
    ) -> StudyArguments:
        model, weights, alpha, rule = self._procedure()
        arguments = key, model, weights, alpha, self._design(design), num_trials, self.max_time, rule, truth, mesh
        return StudyArguments(*arguments, progress, self.time_weights, float(self.mean_time), design is None)

    def lower_bound(
        self, key: Key, *, design: DesignLike = None, progress: bool = True, mesh: Mesh | None = None
    ) -> LowerBound:
        """A bound on the mean time of every rule that meets the targets, at the plan's looks and within its max_time.

        It covers rules that stop on the readings, whatever this plan's `stop_on`. It needs exact posteriors.

        Raises:
            InputError: if the posteriors are sampled, or if the plan has a menu.
        """
        if self.outcome in PROOFS:
            return LowerBound(np.inf, 0.0)
        self._refuse_a_menu("A lower bound")
        model, _, _, rule = self._procedure()
        schedule, checked = to_host(schedule_of(rule)), as_design(self._design(design), model, self.max_time)
        schedule = schedule._replace(max_time=np.int32(checked.max_time))
        model = at_resolution(model, resolution_for_design(model, checked, self.targets))
        with searching(key, model, self.targets, None, None, mesh, "lower bound", progress) as search:
            search = at_stated_values(search, checked)
            start = start_from(self, search.bounds, model)
            problem = PlanningProblem(search, checked, schedule, to_host(self.time_weights), "readings", start)
            return LowerBound(*(exact_lower_bound(problem) or lower_bound(problem)))

    def prices(
        self, key: Key, num_trials: int | None = None, *, design: DesignLike = None, mesh: Mesh | None = None
    ) -> Prices:
        """What each bound costs: the samples that loosening it would save. The plan must stop on the readings.

        Raises:
            InputError: if the plan is not met, follows the paper's rule, or has a menu.
        """
        fitted = self._fitted(design, mesh)
        return prices_of(fitted, multipliers_of(as_seed(key), fitted, _as_trials(num_trials, fitted)))

    def gradient(
        self,
        key: Key,
        num_trials: int | None = None,
        *,
        design: DesignLike = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Gradient:
        """What `jax.grad` of `mean_time` gives for the model and the design, with standard errors.

        Raises:
            InputError: as for `prices`, or if the model has no gradient.
        """
        fitted = self._fitted(design, mesh)
        with progress_bar(None, "gradient", progress, " pools") as bar:
            return gradient_of(as_seed(key), fitted, self._design(design), _as_trials(num_trials, fitted), bar.update)

    def operating_curve(
        self,
        key: Key,
        xs: Annotated[ArrayLike, "points N"],
        num_trials: int = 20_000,
        *,
        hypothesis: Annotated[ArrayLike, "points"] | None = None,
        design: DesignLike = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> OperatingCurve:
        """The decision probabilities, the mean time and the MSE where x has a fixed true value.

        They are computed if the plan has a `boundary`, and else simulated.

        Args:
            xs: the true values, up to 4,096 of them.
            num_trials: for each, if they are simulated.
            hypothesis: under which the readings are made, for all points or for each. It matters only for a model whose
                hypotheses read the same x differently. By default it is the one whose prior's centre is nearest.
            key, design, mesh, progress: as for `simulate`.

        Raises:
            InputError: if `xs` are not values of x, or are more than 4,096.
        """
        model, weights, *_ = self._procedure()
        checks.untraced("operating_curve", key, xs, hypothesis, self)
        points, _ = shapes_of(model).as_parameters("xs", xs), as_seed(key)
        checks.as_count("The number of xs", len(points), most=MAX_POINTS), checks.as_count("num_trials", num_trials)
        check_reach(model, points, self.achieved.mse)
        hypotheses, looks = as_hypotheses(model, hypothesis, points), self._looks() if design is None else None
        figures = None if looks is None else computed(model, weights, looks, points[:, 0])
        if figures is not None:
            return as_curve(model, points, hypotheses, figures, 0)
        arguments = self._trials(key, num_trials, design, model, mesh, progress)
        largest_reading = abs(points).max(keepdims=True) * (1 if self._H is None else np.abs(self._H).max())
        with double_precision(needs_double(model, largest_reading)):
            study = run_study(arguments._replace(time_weights=None, truths=Truths(hypotheses, rounded(points))))[0]
        return as_curve(model, points, hypotheses, simulated(study), num_trials)

    def interval(self, result: RunResult, level: float = 0.95, *, design: DesignLike = None) -> np.ndarray:
        """[..., 2], a confidence interval that allows for when the plan stopped. It is that of `analyse`."""
        return self.analyse(result, level, design=design).interval

    def analyse(
        self,
        result: RunResult,
        level: float = 0.95,
        *,
        null: float | None = None,
        alternative: str = "two-sided",
        design: DesignLike = None,
    ) -> Analysis:
        """An interval, a median-unbiased estimate and a p-value, which allow for when the plan stopped.

        They are for a scalar x, or for the second arm's rate less the first's, and do not rest on the priors.

        Args:
            result: of this plan's `run` or `stream`, or a batch of them from `vmap`. It must not be traced.
            level: of the interval, which is always two-sided; at most 0.9999.
            null: the value that the p-value is of. By default it is the mean of H0's prior, or 0 for two arms.
            alternative: "two-sided", "greater" or "less".
            design: a stored plan for a random design needs that again.

        Raises:
            InputError: for another kind of model, for a menu, or for one result that has not stopped.
        """
        model, weights, _, rule = self._procedure()

        def checked() -> Design:
            return as_design(self._design(design), model, self.max_time)

        stopped = Deployed(*to_host((self._seed, model, weights, rule)), checked, float(self.mean_time))  # type: ignore[call-arg]
        return analysed(stopped, result, level, null, alternative)

    def boundary(self) -> StoppingTable:
        """At each look, the sums at which to stop and the decision. Printing it gives a table to follow on paper.

        Raises:
            InputError: unless one sum of the readings says what the plan does.
        """
        if (looks := self._looks()) is None:
            raise InputError(
                "This plan does not stop by one sum of the readings. That takes a Binomial, a Poisson or a Gaussian "
                "model with one real parameter, a known design, and a plan that was not calibrated. "
                "sj.plots.stopping_boundary draws other plans."
            )
        model = self._procedure()[0]
        return stopping_table(model, looks, as_design(self._H, model, self.max_time))

    def _looks(self) -> Looks | None:
        model, weights, _, rule = self._procedure()
        if self._H is None or sum_law_of(model) is None:
            return None
        return looks_of(model, weights, rule, as_design(self._H, model, self.max_time))

    def _fitted(self, design: DesignLike, mesh: Mesh | None) -> Fitted:
        self._refuse_a_menu("A gradient or a price")
        if self.worst is not None:
            raise InputError(NO_STATED_GRADIENT)
        if not self.met:
            raise InputError(f"This plan does not meet its targets, so its mean time has no gradient: {self.reason}")
        model, weights, _, rule = self._procedure()
        if not isinstance(rule, TabledRule):
            raise InputError(f"This plan's rule is the paper's. {NO_GRADIENT}")
        if isinstance(rule, SumBoundary) and np.any(rule.caution):
            raise InputError("This plan was calibrated, so it is not the optimum. Ask the plan that it came from.")
        checked, bounds = as_design(self._design(design), model, self.max_time), Bounds(self.targets, len(weights.a))
        weights, rule, achieved = rounded((weights, rule, self.achieved))
        history, mean_time = self.history, float(self.mean_time)
        gap = max(1 - np.max(history.objective[history.stage == history.stage[-1]]) / mean_time, 0)
        return Fitted(
            model, weights, rule, checked, bounds, achieved, mean_time, as_mesh(mesh), to_host(self.time_weights), gap
        )

    def table(self) -> list[dict[str, Any]]:
        """One row per bound, as for `Tuned`. With stated values, an error is the worst one, and "at" says where."""
        rows, worst = super().table(), to_host(self.worst)
        if worst is None:
            return rows
        for row, (truth, figure, *_) in zip(rows, Bounds(self.targets, len(self.weights.a)), strict=True):
            row["at"] = None
            if figure == "error" and not np.isnan(error := float(worst.error_probs[truth])):
                row.update(
                    achieved=error, stderr=float(worst.error_probs_stderr[truth]), at=worst.values[truth].tolist()
                )
        return rows

    def _tables(self) -> list[list[list[str]]]:
        alpha = [] if np.isnan(self.alpha) else [("alpha", f"{self.alpha:.6g}")]
        columns = [("stop_on", self.stop_on), *alpha, ("mean_time", plus_minus(self.mean_time, self.mean_time_stderr))]
        if self.mean_cost is not None:
            columns.append(("mean_cost", plus_minus(self.mean_cost, self.mean_cost_stderr)))
        has_boundary = self.met and self.model is not None and self._looks() is not None
        boundary = self.boundary()._tables() if has_boundary else []
        return [*super()._tables(), [list(row) for row in zip(*columns, strict=True)], *boundary]


def resolution_for_design(model: Model, design: Design, targets: Targets) -> int | None:
    bounds_losses = not Bounds(targets, model.num_hypotheses).are("error").all()
    return resolution_for(model, lambda: information_at_the_end(design, model), bounds_losses)


def _as_trials(num_trials: int | None, fitted: Fitted) -> int:
    return fitted.trials() if num_trials is None else checks.as_count("num_trials", num_trials, least=1024, most=2**30)


def _length(series: Any) -> int:
    return np.shape(series)[0] if np.ndim(series) else 0


def start_from(earlier: Plan | None, bounds: Bounds, model: Model) -> Start:
    """Bounds are matched by name. One that the earlier plan did not have, or left slack, starts with a small share."""
    if earlier is None:
        return Start()
    checks.as_instance("start", earlier, Plan, "the result of an earlier sj.plan, or None")
    if (count := len(earlier.weights.a)) != model.num_hypotheses:
        raise InputError(f"start has {count} hypotheses, but model has {model.num_hypotheses}. Pass a nearby plan.")
    if bounds.layout or earlier.worst:  # whose bounds have no counterparts
        return Start(max(round(float(earlier.mean_time)), 1)) if earlier.met else Start()
    known = Bounds(earlier.targets, count).multipliers_in(to_host(earlier.weights))
    if not earlier.met or not set(known) & set(bounds.names):
        return Start()
    theta = np.log(np.maximum([known.get(name, 0) for name in bounds.names], _LEAST_SHARE * max(known.values())))
    if isinstance(earlier.rule, Boundary):
        return Start(round(TYPICAL_PER_KNOT * float(earlier.rule.first_knot)), theta, is_in_steps=True)
    return Start(round(float(earlier.mean_time)), theta, is_in_steps=isinstance(earlier.rule, TabledRule))
