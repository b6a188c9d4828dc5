"""Plans that stop on the design alone, as in the paper."""

import bisect
import functools
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import to_device
from sjde_jax._core.pytree import replace
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.estimate import has_floor
from sjde_jax.cost.operating_point import UPPER_STDERRS
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.results import Tuned
from sjde_jax.planning.search import Hardest, Search
from sjde_jax.planning.tuner import most_growth
from sjde_jax.planning.verdict import SPARE_STDERRS, Candidate, verdict_on
from sjde_jax.sequential.criterion import first_time
from sjde_jax.sequential.design import Design, path_seeds
from sjde_jax.sequential.rules.base import Rule, Schedule
from sjde_jax.sequential.rules.fixed import PlannedSample
from sjde_jax.sequential.rules.sjde import SJDE, ScheduledSJDE

_FIRST_GUESS = 16
_ROUGH_TOLERANCE = 5e-3
_ROUNDS = 6
_ALPHA_STEPS = 12
_VERDICT_PATHS = 4  # times those that are tuned on


class Found(NamedTuple):
    tuned: Tuned
    rule: Rule | None
    alpha: float
    times: np.ndarray  # the mean time under each hypothesis, or one for all
    time_stderrs: np.ndarray
    mean_time_stderr: float = 0.0

    @classmethod
    def at(cls, tuned: Tuned, rule: Rule | None, alpha: float, time: float, stderr: float = 0.0) -> "Found":
        count = len(tuned.weights.a)
        return cls(tuned, rule, alpha, np.full(count, float(time)), np.full(count, float(stderr)), stderr)


def hopeless(search: Search, design: Design) -> Found | None:
    """The proof, if there is one, that no amount of data meets the bounds."""
    model = search.bench.model
    if not has_floor(model):
        return None
    search = search._replace(bench=search.bench.grown(1 if model._is_exact else 16), ascents=[])
    search = search.on(information=design.span(model), unlimited=True, num_paths=0)
    hardest = search.hardest()
    if not search.is_proof(hardest, proof := search.check(hardest.weights)):
        return None
    tuned = search.impossible(hardest, proof)
    reason = f"no amount of data meets these bounds. Relax them all by a factor of more than {tuned.scale:.4g}."
    return Found.at(replace(tuned, reason=reason), None, np.nan, np.inf)


def _too_short(tuned: Tuned, max_time: int) -> Tuned:
    if tuned.outcome != "impossible":
        return tuned
    reason = f"no rule meets these bounds within max_time = {max_time}. Raise it, or relax them by {tuned.scale:.4g}."
    return replace(tuned, outcome="needs_more_time", reason=reason)


def least_fixed_time(search: Search, design: Design, paths: Any = None) -> tuple[int, Hardest]:
    """About the first time at which a fixed sample meets the bounds, from few draws, and the weights there."""
    model, found = search.bench.model, dict[int, Hardest]()
    rough = search._replace(bench=search.bench.grown(1 / 4 if model._is_exact else 1), ascents=[])

    def scale_at(t: Any, _: Any) -> tuple[float, float]:
        information = design.information(model, t if paths is None else np.full(len(paths), t), paths)
        start = found[min(found, key=lambda known: abs(np.log(known / t)))].theta if found else None
        found[int(t)] = rough.on(information=information).hardest(start, tolerance=_ROUGH_TOLERANCE)
        return np.float64(found[int(t)].searched_scale), 0.0

    time = int(first_time(scale_at, lambda scale, one: scale[0] <= one, 1.0, design.max_time, _FIRST_GUESS)[0])
    return time, found[time]


def for_known_design(search: Search, design: Design, schedule: Schedule, may_grow: bool) -> Found:
    model, (guess, hardest) = search.bench.model, least_fixed_time(search, design)
    looks: Any = range(1, design.max_time + 1) if schedule.looks is None else schedule.looks.tolist()

    @functools.cache
    def found_at(index: int) -> Found | None:
        """None where the bounds are not met, unless time has run out."""
        time, is_last = looks[index], index == len(looks) - 1
        here = search._replace(ascents=[]).on(information=design.information(model, time))
        best = here.hardest(hardest.theta)
        if not is_last and best.searched_scale > 1 - 1e-4 * is_doubtful(here, best):
            return None
        tuned = here.conclude(None, most_growth(model, may_grow), may_grow and model._is_exact, best.theta)
        found = stopping_at(time, tuned, here, design, schedule) if tuned.met or is_last else None
        return found if is_last or found is None or np.isfinite(found.alpha) else None

    def is_doubtful(here: Search, best: Hardest) -> bool:
        """At a scale of just 1, no number of draws would settle it."""
        return best.searched_scale > 1 - 1e-4 and here.check(best.weights).worst(SPARE_STDERRS) > 1

    def is_met(index: int) -> bool:
        return (found := found_at(index)) is not None and found.tuned.met

    # The rough guess is seldom far off, so strides double away from it until they bracket the time.
    start, last = min(bisect.bisect_left(looks, guess), len(looks) - 1), len(looks) - 1
    strides = [2**k for k in range(last.bit_length() + 1)]
    if is_met(start):
        low, high = next((start - k for k in strides if k <= start and not is_met(start - k)), -1), start
    else:
        low, high = start, next((start + k for k in strides if start + k < last and is_met(start + k)), last)
    found: Any = found_at(bisect.bisect_left(range(high), True, low + 1, key=is_met) if is_met(high) else last)
    if found.tuned.met:
        return found._replace(alpha=np.nan_to_num(found.alpha))
    return hopeless(search, design) or found._replace(
        tuned=_too_short(found.tuned, design.max_time), alpha=np.nan_to_num(found.alpha)
    )


def stopping_at(time: int, tuned: Tuned, search: Search, design: Design, schedule: Schedule) -> Found:
    """With the alpha that makes `sj.run` stop then too: halfway through the step, so that its sampling error does not
    move the stop. NaN if a sampled cost does not fall there."""
    model, seed = search.bench.model, search.bench.fresh_seed()
    criterion = SJDE()._criterion(model, tuned.weights, design)
    then, *earlier = (
        criterion.cost(seed, design.information(model, t))[0]
        for t in range(time, max(time - (2 if model._is_exact else 4), -1), -1)
    )
    alpha = (then + min(earlier)) / 2 if model._is_exact or then < min(earlier) else np.nan
    rule = PlannedSample(np.asarray(time), design.information(model, time) if model._is_exact else None, schedule)
    return Found.at(tuned, to_device(rule), float(alpha), time)


class _Paths(NamedTuple):
    """Paths of a random design, and the search on wherever they stop."""

    search: Search
    design: Design
    schedule: Schedule
    seeds: np.ndarray
    Hs: Any

    @classmethod
    def drawn(cls, search: Search, design: Design, schedule: Schedule, count: int) -> "_Paths":
        seeds = path_seeds(search.bench.fresh_seed(), 0, min(count, design.paths_in_budget()))
        return cls(search.on(num_paths=len(seeds)), design, schedule, seeds, design.paths(search.bench.model, seeds))

    def at(self, times: Any) -> Search:
        times = np.broadcast_to(times, len(self.seeds))
        return self.search.on(information=self.design.information(self.search.bench.model, times, self.Hs))

    def times(self, weights: Weights, alpha: float, guess: Any) -> np.ndarray:
        self.search.bench.tick()
        criterion = SJDE()._criterion(self.search.bench.model, weights, self.design)
        return self.schedule.next_look(criterion.path_times(self.seeds, self.design, self.Hs, alpha, guess)[0])


def on_paths(search: Search, design: Design, schedule: Schedule, count: int) -> _Paths:
    sampling = Sampling(max(8 * search.bench.sampling.num_draws // count, 16), replicates=1)
    return _Paths.drawn(search.on(sampling=sampling), design, schedule, count)


def for_random_design(search: Search, design: Design, schedule: Schedule, count: int) -> Found:
    """Alternates between stopping a set of paths and tuning the weights on where they stopped."""
    if found := hopeless(search, design):
        return found
    paths = on_paths(search, design, schedule, count)
    time, hardest = least_fixed_time(paths.search, design, paths.Hs)
    times, overshoot = np.full(len(paths.seeds), time), 1.0
    for _ in range(_ROUNDS):
        here = paths.at(times)
        hardest = here.hardest(hardest.theta, tolerance=_ROUGH_TOLERANCE)
        best, scale = here.check(hardest.weights), hardest.searched_scale
        if best.worst() > 1.05 * max(scale, 1):  # at a tie: take the weights that suit bounds relaxed to feasibility
            best = min(best, here.check(here.centred(hardest, 0.1, max(1.02 * scale, 1))), key=Candidate.worst)
        weights, alpha = best.weights, float(best.cost.value) * overshoot / max(scale, 0.25)
        times = paths.times(weights, alpha, times)
        overshoot = np.clip(alpha / float(paths.at(times).check(weights).cost.value), 1, 4)
    alpha = _largest_alpha(paths, weights, alpha, times)
    fresh = _Paths.drawn(paths.search, design, schedule, _VERDICT_PATHS * count)
    times = fresh.times(weights, alpha, int(np.median(times)))
    judged = fresh.at(times).check(weights, whole=True)
    tuned = search.result(
        *verdict_on(search.bounds, judged),
        judged,
        paths.at(paths.times(weights, alpha, time)).check(hardest.weights).value_and_stderr,
    )
    rule = ScheduledSJDE(schedule=schedule)
    if not tuned.met:
        longest = paths.at(design.max_time)
        if longest.is_proof(hardest := longest.hardest(hardest.theta), proof := longest.check(hardest.weights)):
            return Found.at(_too_short(longest.impossible(hardest, proof), design.max_time), rule, 0.0, design.max_time)
    return Found.at(tuned, rule, alpha, times.mean(), times.std(ddof=1) / np.sqrt(len(times)))


def _largest_alpha(paths: _Paths, weights: Weights, alpha: float, times: np.ndarray) -> float:
    """At which the verdict is all but sure to find every bound met."""
    meets, misses, stride = 0.0, np.inf, 1.02
    spare = UPPER_STDERRS / _VERDICT_PATHS**0.5 + SPARE_STDERRS * (1 + 1 / _VERDICT_PATHS) ** 0.5
    for _ in range(_ALPHA_STEPS):
        times = paths.times(weights, alpha, times)
        if paths.at(times).check(weights).worst(spare) <= 1:
            meets, is_extreme = alpha, times.max() == paths.schedule.next_look(1)
        else:
            misses, is_extreme = alpha, times.min() == paths.design.max_time
        if is_extreme or misses < 1.003 * meets:
            break
        alpha = alpha * stride if np.isinf(misses) else alpha / stride if meets == 0 else np.sqrt(meets * misses)
        stride = min(stride**2, 4)
    return meets or misses
