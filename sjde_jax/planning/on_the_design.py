"""Plans that stop on the design alone, as in the paper."""

import functools
from typing import Any, NamedTuple, cast

import numpy as np

from sjde_jax._core.arrays import to_device
from sjde_jax._core.bracket import first_time, first_true
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Scalar
from sjde_jax.cost.operating_point import UPPER_STDERRS
from sjde_jax.decision.weights import Weights
from sjde_jax.models import contract
from sjde_jax.planning.certificate import SPARE_STDERRS, Certificate, verdict_on
from sjde_jax.planning.results import Tuned
from sjde_jax.planning.search import ESTIMATION_SLACKS, DualOptimum, Search
from sjde_jax.planning.tuner import most_growth
from sjde_jax.sequential.designs import Design, DrawnPaths, KnownDesign, RandomDesign, path_seeds
from sjde_jax.sequential.rules.base import Rule, Schedule
from sjde_jax.sequential.rules.fixed import PlannedSample
from sjde_jax.sequential.rules.sjde import SJDE, ScheduledSJDE

_FIRST_GUESS = 16
_ROUGH_TOLERANCE, _ROUGH_SHARE = 5e-3, 1 / 4  # the accuracy and the draws with which a time is first guessed
_REVEALED_GROWTH = 16  # of a costly model's draws where x is revealed, since they then need no sampled posterior
_DOUBT = 1e-4  # a scale this close to 1 may be on either side
_ROUNDS = 6
_PATHS_GROWTH, _LEAST_PATH_DRAWS = 8, 16  # the draws that a random design's paths share, and that each gets
_TIE_EXCESS, _TIE_RELAXATION = 1.05, 1.02  # a rule that misses the scale by the first is at a tie
_MOST_OVERSHOOT = 4  # of alpha over the cost where paths stop
_RUNG, _RUNGS_EACH_WAY = 0.003, 2**10  # a ladder of factors on alpha, in logs
_VERDICT_PATHS = 4  # times those that are tuned on


class Start(NamedTuple):
    """Where the searches begin: at a nearby problem's solution, if there is one."""

    time: int = _FIRST_GUESS
    theta: np.ndarray | None = None  # log multipliers, at any scale
    is_in_steps: bool = False  # as a boundary's are

    @property
    def boundary_theta(self) -> np.ndarray | None:
        return self.theta if self.is_in_steps else None

    @property
    def shares(self) -> np.ndarray | None:
        return None if self.theta is None else self.theta - np.logaddexp.reduce(self.theta)


class Solution(NamedTuple):
    tuned: Tuned
    rule: Rule | None
    alpha: float
    times: np.ndarray  # the mean time under each hypothesis, or one for all
    time_stderrs: np.ndarray
    mean_time_stderr: float = 0.0
    mean_cost: tuple[float, float] | None = None  # on a menu, with its standard error

    @classmethod
    def at(cls, tuned: Tuned, rule: Rule | None, alpha: float, time: float, stderr: float = 0.0) -> "Solution":
        count = len(tuned.weights.a)
        return cls(tuned, rule, alpha, np.full(count, float(time)), np.full(count, float(stderr)), stderr)


def _is_cheap(search: Search) -> bool:
    return contract.traits(search.evaluator.model).has_cheap_draws


def hopeless(search: Search, design: Design) -> Solution | None:
    """The proof, if there is one, that no amount of data meets the bounds."""
    model = search.evaluator.model
    if not contract.traits(model).has_floor:
        return None
    search = search._replace(evaluator=search.evaluator.grown(1 if _is_cheap(search) else _REVEALED_GROWTH), ascents=[])
    search = search.on(information=design.span(model), unlimited=True, num_paths=0)
    optimum = search.dual_optimum()
    if not search.is_proof(optimum, proof := search.check(optimum.weights)):
        return None
    tuned = search.impossible(optimum, proof)
    reason = f"no amount of data meets these bounds. Relax them all by a factor of more than {tuned.scale:.4g}."
    return Solution.at(replace(tuned, reason=reason), None, np.nan, np.inf)


def too_short(tuned: Tuned, max_time: int) -> Tuned:
    if tuned.outcome != "impossible":
        return tuned
    reason = f"no rule meets these bounds within max_time = {max_time}. Raise it, or relax them by {tuned.scale:.4g}."
    return replace(tuned, outcome="needs_more_time", reason=reason)


def least_fixed_time(
    search: Search, design: KnownDesign | DrawnPaths, start: Start, roughness: float = 1
) -> tuple[int, DualOptimum]:
    """About the first time at which a fixed sample meets the bounds, from few draws, and the weights there."""
    model, found = search.evaluator.model, dict[int, DualOptimum]()
    rough = search._replace(
        evaluator=search.evaluator.grown(_ROUGH_SHARE / roughness if _is_cheap(search) else 1), ascents=[]
    )

    def scale_at(t: Any, _: Any) -> tuple[float, float]:
        information = design.information(t) if isinstance(design, DrawnPaths) else design.information(model, t)
        theta = found[min(found, key=lambda known: abs(np.log(known / t)))].theta if found else start.shares
        found[int(t)] = rough.on(information=information).dual_optimum(theta, tolerance=roughness * _ROUGH_TOLERANCE)
        return np.float64(found[int(t)].searched_scale), 0.0

    time = int(first_time(scale_at, lambda scale, one: scale[0] <= one, 1.0, design.max_time, start.time)[0])
    return time, found[time]


def for_known_design(search: Search, design: KnownDesign, schedule: Schedule, start: Start, may_grow: bool) -> Solution:
    model, (guess, optimum) = search.evaluator.model, least_fixed_time(search, design, start)
    looks = schedule.all_times(design.max_time)

    @functools.cache
    def found_at(index: int) -> Solution | None:
        """None where the bounds are not met, unless time has run out."""
        time, is_last = int(looks[index]), index == len(looks) - 1
        here = search._replace(ascents=[]).on(information=design.information(model, time))
        if contract.why_undetermined(model, lambda: here.evaluator.information):
            return None
        best = here.dual_optimum(optimum.theta)
        if not is_last and best.searched_scale > 1 - _DOUBT * is_doubtful(here, best):
            return None
        tuned = here.conclude(best, None, most_growth(model, may_grow), may_grow and _is_cheap(search))
        found = stopping_at(time, tuned, here, design, schedule) if tuned.met or is_last else None
        return found if is_last or found is None or np.isfinite(found.alpha) else None

    def is_doubtful(here: Search, best: DualOptimum) -> bool:
        """At a scale of just 1, no number of draws would settle it."""
        return best.searched_scale > 1 - _DOUBT and here.check(best.weights).worst(SPARE_STDERRS) > 1

    def is_met(number: int) -> bool:
        return (found := found_at(number - 1)) is not None and found.tuned.met

    found = cast(Solution, found_at(first_true(is_met, len(looks), int(np.searchsorted(looks, guess)) + 1)[0] - 1))
    if found.tuned.met:
        return found._replace(alpha=np.nan_to_num(found.alpha))
    return hopeless(search, design) or found._replace(
        tuned=too_short(found.tuned, design.max_time), alpha=np.nan_to_num(found.alpha)
    )


def stopping_at(time: int, tuned: Tuned, search: Search, design: KnownDesign, schedule: Schedule) -> Solution:
    """With the alpha that makes `sj.run` stop then too: halfway through the step, so that its sampling error does not
    move the stop. NaN if a sampled cost does not fall there."""
    model, seed = search.evaluator.model, search.evaluator.fresh_seed()
    criterion = SJDE()._criterion(model, tuned.weights, design)
    then, *earlier = (
        criterion.cost(seed, design.information(model, t))[0]
        for t in range(time, max(time - (2 if _is_cheap(search) else 4), -1), -1)
    )
    alpha = (then + min(earlier)) / 2 if _is_cheap(search) or then < min(earlier) else np.nan
    rule = PlannedSample(
        np.asarray(time), None if contract.traits(model).keeps_steps else design.information(model, time), schedule
    )
    return Solution.at(tuned, to_device(rule), float(alpha), time)


class _Paths(NamedTuple):
    """Paths of a random design, and the search on wherever they stop."""

    search: Search
    schedule: Schedule
    drawn: DrawnPaths

    @classmethod
    def fresh(cls, search: Search, design: RandomDesign, schedule: Schedule, count: int) -> "_Paths":
        seeds = path_seeds(search.evaluator.fresh_seed(), 0, count)
        return cls(search.on(num_paths=count), schedule, DrawnPaths(design, search.evaluator.model, seeds))

    def at(self, times: Scalar) -> Search:
        return self.search.on(information=self.drawn.information(times))

    def times(self, weights: Weights, alpha: float, guess: Scalar) -> np.ndarray:
        evaluator = self.search.evaluator
        evaluator.tick()
        criterion = SJDE()._criterion(evaluator.model, weights, self.drawn.design)
        criterion = replace(criterion, sampling=criterion.sampling._replace(mesh=evaluator.sampling.mesh))
        return np.asarray(self.schedule.next_look(criterion.path_times(self.drawn, alpha, guess)[0]))


def on_paths(search: Search, design: RandomDesign, schedule: Schedule, count: int) -> _Paths:
    sampling = search.evaluator.sampling
    sampling = sampling._replace(
        num_draws=max(_PATHS_GROWTH * sampling.num_draws // count, _LEAST_PATH_DRAWS), replicates=1
    )
    return _Paths.fresh(search.on(sampling=sampling), design, schedule, count)


def for_random_design(search: Search, design: RandomDesign, schedule: Schedule, start: Start, count: int) -> Solution:
    """Alternates between stopping a set of paths and tuning the weights on where they stopped."""
    if found := hopeless(search, design):
        return found
    paths = on_paths(search, design, schedule, count)
    time, optimum = least_fixed_time(paths.search, paths.drawn, start)
    times, overshoot = np.full(count, time), 1.0
    for _ in range(_ROUNDS):
        here = paths.at(times)
        optimum = here.dual_optimum(optimum.theta, tolerance=_ROUGH_TOLERANCE)
        best, scale = here.check(optimum.weights), optimum.searched_scale
        if best.worst() > _TIE_EXCESS * max(
            scale, 1
        ):  # at a tie: take the weights that suit bounds relaxed to feasibility
            best = min(
                best,
                here.check(here.centred(optimum, ESTIMATION_SLACKS[0], max(_TIE_RELAXATION * scale, 1))),
                key=Certificate.worst,
            )
        weights, alpha = best.weights, float(best.cost.value) * overshoot / max(scale, 1 / _MOST_OVERSHOOT)
        times = paths.times(weights, alpha, times)
        overshoot = np.clip(alpha / float(paths.at(times).check(weights).cost.value), 1, _MOST_OVERSHOOT)
    alpha = _largest_alpha(paths, weights, alpha, times)
    fresh = _Paths.fresh(paths.search, design, schedule, _VERDICT_PATHS * count)
    times = fresh.times(weights, alpha, int(np.median(times)))
    judged = fresh.at(times).check(weights, whole=True)
    tuned = search.result(
        *verdict_on(search.bounds, judged),
        judged,
        paths.at(paths.times(weights, alpha, time)).check(optimum.weights).value_and_stderr,
    )
    rule = ScheduledSJDE(schedule=schedule)
    if not tuned.met:
        longest = paths.at(design.max_time)
        if longest.is_proof(optimum := longest.dual_optimum(optimum.theta), proof := longest.check(optimum.weights)):
            return Solution.at(
                too_short(longest.impossible(optimum, proof), design.max_time), rule, 0.0, design.max_time
            )
    return Solution.at(tuned, rule, alpha, times.mean(), times.std(ddof=1) / np.sqrt(len(times)))


def _largest_alpha(paths: _Paths, weights: Weights, alpha: float, times: np.ndarray) -> float:
    """At which the verdict is all but sure to find every bound met."""
    spare = UPPER_STDERRS / _VERDICT_PATHS**0.5 + SPARE_STDERRS * (1 + 1 / _VERDICT_PATHS) ** 0.5
    last_times = [times]

    def alpha_at(rung: int) -> float:
        return alpha * float(np.exp(_RUNG * (_RUNGS_EACH_WAY - rung)))

    def worst_at(rung: Array, _: Array) -> tuple[float, float]:
        last_times[0] = paths.times(weights, alpha_at(int(rung)), last_times[0])
        return np.float64(paths.at(last_times[0]).check(weights).worst(spare)), 0.0

    return alpha_at(
        int(first_time(worst_at, lambda worst, one: worst[0] <= one, 1.0, 2 * _RUNGS_EACH_WAY, _RUNGS_EACH_WAY)[0])
    )
