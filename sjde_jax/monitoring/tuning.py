"""The monitor with the least mean delay for a run length, and for any targets at its alarms.

The run length is one more bound: under H0, at most one alarm in so many steps. Its multiplier sets the threshold, and
the others' the weights of the risk. The planner's search, calibration and certificate then do the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.arrays import quietly, rounded, to_device
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.errors import InputError
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.pytree import replace
from sjde_jax._core.seeds import as_seed, fold
from sjde_jax._core.types import DesignLike, Key, Seed
from sjde_jax.decision.weights import Weights, unchecked
from sjde_jax.models.base import Model, check_model
from sjde_jax.models.predictive import predictive_of
from sjde_jax.models.variants import at_resolution, resolution_for
from sjde_jax.monitoring import slots
from sjde_jax.monitoring.alarm import AlarmRule
from sjde_jax.monitoring.measuring import WORK, Correction, LongPaths, Measurer, MonitorStudy, Sums
from sjde_jax.monitoring.monitors import Monitor, simulated_design
from sjde_jax.planning.bounds import Bounds, refuse_stated
from sjde_jax.planning.calibration import calibrate_simulated
from sjde_jax.planning.certificate import FALSE_RATE, Certificate, critical_value, verdict_on
from sjde_jax.planning.dual import Broyden, Step, ascend, multipliers, simulated_step
from sjde_jax.planning.planner import kept_design
from sjde_jax.planning.targets import Targets
from sjde_jax.sequential.designs import MAX_TIME, Design, as_design, information_at_the_end
from sjde_jax.sequential.tally import num_groups

LEAST_RUN_LENGTH, MOST_RUN_LENGTH = 10, 1e15
_ROUGH, _FRESH, _ROUGH_LONG, _FRESH_LONG = range(4)  # the seed's branches
_MEMORY = 256  # steps, for which a start is followed by default
_FIRST_MULTIPLIER = 0.6  # the overshoot makes a figure about this share of its level
_FREE_ERROR = 1e-6  # the weight of an error that has no bound, so that the likeliest change is still the one decided
_TOLERANCE, _ROUGH_STEPS = 0.002, 16  # rough steps are cheap, so they also let the multipliers of slack bounds fall
_ROUGH_PATHS, _ROUGH_PATHS_PER_CHANGE = 2**12, 2**10  # they resolve an error of 0.02 to a tenth
_LEAST_PATHS, _MOST_PATHS, _FRESH_PER_ROUGH = 2**10, 2**18, 4
_DELAY_FOR_MARGINS = 0.005  # fresh paths are added until the margins cost about this share of the delay
_ERRORS_PER_DELAY = 6  # about the log odds at an alarm, so that a 6% smaller error costs 1% of the delay
_MOSTLY_MISSED = 0.5


def monitor(
    key: Key,
    model: Model,
    run_length: float,
    design: DesignLike = None,
    targets: Targets | None = None,
    progress: bool | None = None,
    *,
    quiet_steps: int | None = None,
    max_delay: int = 1000,
    memory: int = _MEMORY,
    num_trials: int | None = None,
    mesh: Mesh | None = None,
) -> Monitor:
    """Finds the monitor with the least mean delay whose false alarms are at least `run_length` steps apart on average.

    H0 holds until an unknown step. From then on another hypothesis holds, with x drawn afresh from its prior.

    Args:
        key: a PRNG key.
        model: a Gaussian model, which may have dynamics; a count model; or a general model that takes quadrature.
        run_length: the least mean number of steps to a false alarm, from 10 to 1e15.
        design: one H for every step; H_1..H_T stacked, which then repeat; a random design; or None if there is no H.
        targets: bounds on `error` and `mse` at a true alarm, for the changes. Their entry for H0 must be None.
        progress: whether long work shows its progress, as it does by default.
        quiet_steps: before the change that the figures are for; 100 by default, or `run_length` if that is less.
        max_delay: how long a simulated change is followed. One that has raised no alarm by then counts as missed.
        memory: the most readings that an estimate of x rests on. Older evidence of a change still counts.
        num_trials: fresh paths for the verdict. By default as many as keep its margins cheap.
        mesh: devices to share the paths; see `device_mesh`.

    Raises:
        InputError: if the model cannot be monitored, or the design or the targets do not fit it. Unmet targets do not
            raise; `outcome` says what became of them.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> monitor = sj.monitor(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), 500, 1.0)
        >>> result = monitor.run(np.r_[np.zeros(50), np.full(50, 1.5)])
        >>> print(monitor.outcome, result.time, result.change_time)
        met 55 51
    """
    check_model(model)
    checks.untraced("monitor", key, model, run_length, targets)
    bounds = _as_bounds(run_length, targets, model.num_hypotheses)
    quiet_steps = min(100, int(run_length)) if quiet_steps is None else quiet_steps
    quiet_steps = checks.as_count("quiet_steps", quiet_steps, least=0, most=int(min(2 * run_length, MAX_TIME // 2)))
    max_delay, memory = (
        checks.as_count("max_delay", max_delay, most=MAX_TIME // 2),
        checks.as_count("memory", memory, most=slots.MOST_MEMORY),
    )
    simulated = simulated_design(design, model, quiet_steps + max_delay)

    def design_for(quiet: int) -> Design:
        return simulated if quiet == quiet_steps else simulated_design(design, model, quiet + max_delay)

    remembered = simulated_design(design, model, memory)
    resolution = resolution_for(model, lambda: information_at_the_end(remembered, model), not bounds.are("error").all())
    exact = at_resolution(model, resolution)
    are_memoryless = predictive_of(exact).are_memoryless()
    levels = 0 if all(are_memoryless) else slots.levels_for(memory)
    blank = AlarmRule(np.zeros(()), levels, not are_memoryless[0], len(bounds) > 1, not bounds.are("error").all())
    with progress_bar(None, "monitor", progress is not False, " pools") as bar:
        search = _MonitorSearch(exact, bounds, blank, design_for, quiet_steps, as_mesh(mesh), bar.update)
        trial, outcome, reason = search.solved(
            as_seed(key), num_trials and checks.as_count("num_trials", num_trials, least=_LEAST_PATHS)
        )
    H, function = kept_design(
        model, as_design(design, model, quiet_steps + max_delay if callable(design) else MAX_TIME), design
    )
    return Monitor(
        **vars(trial.study),
        outcome=outcome,
        reason=reason,
        targets=bounds.targets,
        model=model,
        _weights=to_device(trial.certificate.weights),
        _rule=to_device(trial.rule),
        _example=simulated.example,
        _H=H,
        _function=function,
        _resolution=resolution,
    )


def _as_bounds(run_length: float, targets: Targets | None, count: int) -> Bounds:
    """The first is on the error under H0, which here is the rate of false alarms."""
    if not LEAST_RUN_LENGTH <= (steps := float(checks.as_scalar("run_length", run_length))) <= MOST_RUN_LENGTH:
        raise InputError(
            f"run_length = {steps:g} is out of range. Use {LEAST_RUN_LENGTH} to {MOST_RUN_LENGTH:g} steps."
        )
    refuse_stated(targets, "A monitor")
    limits = {"error": np.r_[1 / steps, np.full(count - 1, np.inf)], "mse": np.full(count, np.inf)}
    for bound in () if targets is None else Bounds(targets, count):
        if bound.figure not in limits:
            raise InputError(f"A monitor bounds error and mse, but not {bound.figure}. Bound those instead.")
        if bound.truth == 0 and np.ndim(getattr(targets, bound.figure)):
            raise InputError(f"targets bound {bound.name}, but H0 is no change. Put None there; run_length bounds it.")
        if bound.truth and (count > 2 or bound.figure != "error"):  # a lone change cannot be mistaken for another
            limits[bound.figure][bound.truth] = bound.limit
    return Bounds(Targets(**limits), count)


class _MonitorTrial(NamedTuple):
    rule: AlarmRule
    sums: Sums
    study: MonitorStudy
    certificate: Certificate
    mean_time: float  # the delay, in units of the first one tried, as the multipliers are


class _MonitorSearch:
    def __init__(
        self,
        model: Model,
        bounds: Bounds,
        blank: AlarmRule,
        design_for: Callable[[int], Design],
        quiet_steps: int,
        mesh: Mesh | None,
        tick: Callable[[], object],
    ) -> None:
        self._bounds, self._blank, self._quiet_steps, self._tick = bounds, blank, quiet_steps, tick
        self._num_changes = model.num_hypotheses - 1
        self._first, self._unit = np.full(len(bounds), np.log(_FIRST_MULTIPLIER)), 0.0

        def measurer_for(quiet: int) -> Measurer:
            return Measurer(model, *self._procedure(self._first), design_for(quiet), quiet, mesh)

        self._measurer, self._correction = measurer_for(quiet_steps), Correction()
        self._long = LongPaths(measurer_for, self._measurer, 1 / bounds.limits[0])
        self._critical = critical_value(FALSE_RATE / len(bounds), num_groups(model.num_hypotheses))

    def _procedure(self, theta: np.ndarray) -> tuple[Weights, AlarmRule]:
        weights = self._bounds.directions().weights(multipliers(theta))
        rule = replace(self._blank, log_threshold=np.log(weights.a[0]))
        return rounded((unchecked(np.r_[0, np.maximum(weights.a[1:], _FREE_ERROR)], weights.b), rule))

    def _sums(self, theta: np.ndarray, seed: Seed, paths: int) -> Sums:
        return self._measurer.sums(seed, *self._procedure(theta), paths, self._tick)

    def _correct(self, theta: np.ndarray, seed: Seed, sums: Sums, share: float = 1) -> None:
        self._correction = self._long.correction(seed, *self._procedure(theta), sums, self._tick, share)

    def _tried(self, theta: np.ndarray, sums: Sums) -> _MonitorTrial:
        weights, rule = self._procedure(theta)
        study = self._measurer.study(sums, weights, rule, self._correction)
        self._unit = self._unit or study.mean_delay
        return _MonitorTrial(
            rule, sums, study, Certificate.of(self._bounds, weights, study.achieved), study.mean_delay / self._unit
        )

    @quietly()
    def solved(self, seed: Seed, paths: int | None) -> tuple[_MonitorTrial, str, str]:
        """With the outcome and the reason."""
        method = Broyden(-np.eye(len(self._bounds)))
        wanted = max(_ROUGH_PATHS, _ROUGH_PATHS_PER_CHANGE * self._num_changes)
        few = int(np.clip(self._affordable(0) / _FRESH_PER_ROUGH, _LEAST_PATHS, wanted))

        def rough(theta: np.ndarray) -> Step:
            trial = self._tried(theta, self._sums(theta, fold(seed, _ROUGH), few))
            # Among many bounds some are far off by chance, and their multipliers must not follow that.
            jitter = self._critical * trial.certificate.stderrs.clip(0, 0.1)
            return simulated_step(theta, trial.certificate.ratios, trial, jitter)

        def until_mostly_missed(evaluate: Any, start: np.ndarray) -> Any:
            for step in method(evaluate, start):
                yield step
                if step.found.study.missed_share > _MOSTLY_MISSED:
                    return

        ascent = ascend(rough, self._first, until_mostly_missed, _ROUGH_STEPS, _TOLERANCE)
        if (last := ascent.steps[-1].found).study.missed_share > _MOSTLY_MISSED:
            reason = (
                f"most changes raise no alarm within max_delay = {last.study.max_delay} steps. Raise it, or relax the "
                "run length or the targets. An MSE also needs enough memory."
            )
            return last, "undecided", reason
        self._correct(ascent.best.theta, fold(seed, _ROUGH_LONG), ascent.best.found.sums, 1 / _FRESH_PER_ROUGH)
        near, method.radius = ascend(rough, ascent.best.theta, method, _ROUGH_STEPS, _TOLERANCE).best, 0.3
        paths = paths or self._paths_for(near.found, few)

        def fresh(theta: np.ndarray, sums: Sums | None = None) -> Step:
            trial = self._tried(theta, sums or self._sums(theta, fold(seed, _FRESH), paths))
            return simulated_step(theta, trial.certificate.uppers(self._critical), trial)

        margins = self._critical * (few / paths) ** 0.5 * near.found.certificate.stderrs.clip(0, 0.3)
        sums = self._sums(start := near.theta + np.log1p(margins), fold(seed, _FRESH), paths)
        self._correct(start, fold(seed, _FRESH_LONG), sums)
        first = fresh(start, sums)
        best = calibrate_simulated(fresh, first, first.found.certificate.stderrs, method)[0].found
        outcome, reason = verdict_on(self._bounds, best.certificate, self._critical)
        reason = reason.replace("error[0]", "the rate of false alarms").replace("num_draws", "num_trials")
        if best.study.missed_share > 0:
            reason += (
                f" {best.study.missed_share:.2%} of the changes took longer than max_delay, and count with that delay."
            )
        return best, outcome, reason

    def _paths_for(self, near: _MonitorTrial, few: int) -> int:
        """A loss falls as 1 / t, so its margin costs the same share of the delay. An error's costs less."""
        is_binding, stderrs = near.certificate.ratios > 0.8, near.certificate.stderrs.clip(0, 0.3)
        costs = self._critical * is_binding * stderrs / np.where(self._bounds.are("error"), _ERRORS_PER_DELAY, 1)
        wanted = min(few * (costs.max() / _DELAY_FOR_MARGINS) ** 2, self._affordable(near.study.mean_delay))
        return int(np.clip(wanted, _FRESH_PER_ROUGH * few, _MOST_PATHS))

    def _affordable(self, delay: float) -> float:
        """Paths."""
        return WORK / self._measurer.work / (self._quiet_steps + 1 + delay)
