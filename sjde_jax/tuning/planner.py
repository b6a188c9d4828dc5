"""The weights and alpha that meet targets with the fewest samples."""

import bisect
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.devices import map_in_batches
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import replace
from sjde_jax.cost.draws import Sampling, default_draws
from sjde_jax.models.base import Model, check_model
from sjde_jax.rule.weights import Weights
from sjde_jax.sequential.criterion import MAX_TIME, Criterion
from sjde_jax.sequential.design import Design, Path, path_keys, search_paths
from sjde_jax.sequential.rules import SJDE
from sjde_jax.tuning.experiment import Experiment, measure
from sjde_jax.tuning.results import Plan, Tuned
from sjde_jax.tuning.search import Search
from sjde_jax.tuning.targets import Targets
from sjde_jax.tuning.tuner import experiment_for, settle
from sjde_jax.tuning.verdict import MET_STDERRS, Candidate, verdict_on

_FIRST_GUESS = 16
_ROUNDS = 8
_ALPHA_STEPS = 14


def plan(
    key: Array,
    model: Model,
    targets: Targets,
    design: Any = None,
    max_time: int = 1000,
    *,
    num_draws: int | None = None,
    num_paths: int | None = None,
) -> Plan:
    """Finds `weights` and `alpha` for `run` and `simulate` that meet the targets with the fewest samples.

    With a known design that is the least T. With a random one, the weights are tuned on the paths' own stopping times
    and alpha is the largest at which the targets hold, on average over paths, with two standard errors to spare.

    Args:
        key, model, targets: as for `tune`.
        design, max_time: as for `simulate`.
        num_draws: per evaluation, as for `tune`; a random design shares them among its paths.
        num_paths: paths of a random design; 2048 by default, or fewer for a costly model.
    """
    check_model(model)
    design = Design.of(design, model, max_time)
    experiment = experiment_for(key, model, targets, design.span(model), num_draws)
    limit_draws = experiment.sampling.num_draws * (1 if model._is_exact else 16)
    limit_search = Search(targets, experiment.afresh(1, unlimited=True, sampling=Sampling(limit_draws)))
    hardest = limit_search.check(limit_search.maximise_scale())
    if limit_search.is_proof(hardest):
        scale = limit_search.relaxation(hardest)
        reason = f"no amount of data meets these bounds. Relax them all by a factor of more than {scale[0]:.4g}."
        return _as_plan(limit_search.result("impossible", reason, hardest, scale), np.nan, np.inf)
    if design.known is not None:
        return _plan_known(experiment, targets, design.known, may_grow=num_draws is None)
    paths = (
        default_draws(model, 2048, 2**-6) if num_paths is None else checks.as_count("num_paths", num_paths, least=16)
    )
    return _PathPlanner(experiment, targets, design, paths).plan()


def _as_plan(tuned: Tuned, alpha: float, mean_time: float, stderr: float = 0.0) -> Plan:
    return Plan(**vars(tuned), alpha=float(alpha), mean_time=float(mean_time), mean_time_stderr=float(stderr))


def _too_short(tuned: Tuned, max_time: int) -> Tuned:
    if tuned.outcome != "impossible":
        return tuned
    reason = f"no rule meets these bounds within max_time = {max_time}. Raise it, or relax them by {tuned.scale:.4g}."
    return replace(tuned, outcome="needs_more_time", reason=reason)


def plan_for_time(key: Array, model: Model, targets: Targets, design: Any, time: int, num_draws: int | None) -> Plan:
    """`tune` at the information of `time` steps, with the alpha that makes the procedure stop there."""
    path = Design.of(design, model, checks.as_count("time", time, most=MAX_TIME)).known
    if path is None:
        raise InputError("A fixed time needs a known design, but this one is random. Let plan choose the time.")
    experiment = experiment_for(key, model, targets, path.information(model, time), num_draws)
    return _stopping_at(time, settle(Search(targets, experiment), None, num_draws is None), experiment, path)


def _at(time: int, experiment: Experiment, path: Path) -> Experiment:
    return replace(experiment, information=path.information(experiment.model, time))


def _stopping_at(time: int, tuned: Tuned, experiment: Experiment, path: Path) -> Plan:
    earlier, then = (measure(_at(t, experiment, path), tuned.weights) for t in (time - 1, time))
    alpha = float(earlier.value + then.value) / 2  # so that sampling error in `run` does not move the stop
    if not experiment.model._is_exact:
        # Here that error can exceed a whole step's gain, and only a late stop keeps the targets.
        alpha = min(alpha, float(earlier.value - MET_STDERRS * np.sqrt(2) * earlier.stderr))
    return _as_plan(tuned, max(alpha, 0), time)


def _plan_known(experiment: Experiment, targets: Targets, path: Path, may_grow: bool) -> Plan:
    @functools.cache
    def tuned_at(time: int) -> Tuned:
        # Only a failure at max_time is reported, so earlier ones need no relaxation factor.
        search = Search(targets, _at(time, experiment, path), is_probe=time < path.max_time)
        return settle(search, None, may_grow and experiment.model._is_exact)

    ladder = [min(_FIRST_GUESS * 4**k, path.max_time) for k in range(path.max_time.bit_length())]
    enough = next((time for time in ladder if tuned_at(time).met), path.max_time)
    if tuned_at(enough).met:
        too_few = max((time for time in ladder if time < enough), default=0)
        enough = bisect.bisect_left(range(enough), True, too_few + 1, key=lambda time: tuned_at(time).met)
    return _stopping_at(enough, _too_short(tuned_at(enough), path.max_time), experiment, path)


@jax.jit
def _stop_paths(keys: Array, criterion: Criterion, design: Design, alpha: Array, guess: Array) -> tuple[Array, Any]:
    """Each path's stopping time, and its information then."""
    times = search_paths(keys, criterion, design, alpha[None], guess[None])[0][:, 0]
    return times, _information_at(keys, criterion.model, design, times)


@jax.jit
def _information_at(keys: Array, model: Model, design: Design, times: Array) -> Any:
    def information(item: tuple[Array, Array]) -> Any:
        return design.path(item[0], model).information(model, item[1])

    return map_in_batches(information, (keys, times), design.paths_at_once(model, 1))


class _PathPlanner:
    """Alternates between stopping a set of paths and tuning the weights on where they stopped."""

    def __init__(self, experiment: Experiment, targets: Targets, design: Design, paths: int) -> None:
        self._model, self._design = experiment.model, design
        self._keys, self._fresh_keys = (path_keys(experiment.afresh(k).key, jnp.arange(paths)) for k in (2, 3))
        sampling = Sampling(max(4 * experiment.sampling.num_draws // paths, 16), replicates=1)
        self._search = Search(targets, replace(experiment, sampling=sampling, num_paths=paths))
        self._times = np.full(paths, min(_FIRST_GUESS, design.max_time), np.int32)
        self._use(_information_at(self._keys, self._model, design, self._times))

    def _use(self, information: Any) -> None:
        self._search.experiment = replace(self._search.experiment, information=information)

    def _stop(self, weights: Weights, alpha: float, keys: Array) -> Candidate:
        criterion = SJDE()._criterion(self._model, weights, self._design)
        guess = jnp.int32(np.median(self._times))
        times, information = _stop_paths(keys, criterion, self._design, checks.to_device(alpha), guess)
        self._times = np.asarray(times)
        self._use(information)
        return self._search.read(weights, measure(self._search.experiment, weights))

    def _tuned_weights(self) -> tuple[Weights, float]:
        """Weights and alpha near the fixed point, where the weights are tuned for their own stopping times."""
        search, overshoot, alpha = self._search, 1.0, 1.0
        for _ in range(_ROUNDS):
            here = search.check(search.maximise_scale())
            scale = float(here.cost.value)
            if here.worst > 1.05 * max(scale, 1):  # at a tie: take the weights that suit bounds relaxed to feasibility
                here = min(here, search.check(search.centre(scale, 0.1, max(1.02 * scale, 1))), key=lambda c: c.worst)
            alpha = float(here.cost.value) * overshoot / max(scale, 0.25)
            stopped = self._stop(here.weights, alpha, self._keys)
            overshoot = np.clip(alpha / float(stopped.cost.value), 1, 4)
        return here.weights, alpha

    def _largest_alpha(self, weights: Weights, alpha: float) -> float:
        meets, misses, stride = 0.0, np.inf, 1.02
        for _ in range(_ALPHA_STEPS):
            stopped = self._stop(weights, alpha, self._keys)
            if np.all(stopped.ratios + MET_STDERRS * stopped.stderrs <= 1):
                meets = alpha
                is_extreme = self._times.max() == 1
            else:
                misses = alpha
                is_extreme = self._times.min() == self._design.max_time
            if is_extreme or misses < 1.001 * meets:
                break
            alpha = alpha * stride if np.isinf(misses) else alpha / stride if meets == 0 else np.sqrt(meets * misses)
            stride = min(stride**2, 4)
        return meets or misses

    def plan(self) -> Plan:
        search, max_time = self._search, self._design.max_time
        weights, alpha = self._tuned_weights()
        alpha = self._largest_alpha(weights, alpha)
        search.experiment = search.experiment.afresh(4)
        fresh, times = self._stop(weights, alpha, self._fresh_keys), self._times
        hardest = search.check(search.maximise_scale())
        tuned = search.result(*verdict_on(search.bounds, fresh), fresh, hardest.value_and_stderr)
        if not tuned.met:
            self._use(_information_at(self._keys, self._model, self._design, np.full_like(times, max_time)))
            longest = search.conclude()[0]
            if longest.outcome == "impossible":
                return _as_plan(_too_short(longest, max_time), 0.0, max_time)
        return _as_plan(tuned, alpha, times.mean(), times.std(ddof=1) / np.sqrt(len(times)))
