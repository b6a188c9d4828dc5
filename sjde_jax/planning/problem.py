"""The checked problem that every route takes, and the solution that it gives back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from sjde_jax._core.arrays import quietly
from sjde_jax._core.bracket import first_passing
from sjde_jax._core.pytree import replace
from sjde_jax.cost.draws import for_paths
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.information import sample_law_of
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.certificate import FALSE_RATE
from sjde_jax.planning.results import PROOFS, Tuned
from sjde_jax.planning.search import DualOptimum, Search
from sjde_jax.sequential.designs import Design, DrawnPaths, KnownDesign, MenuDesign, RandomDesign, path_seeds
from sjde_jax.sequential.rules.base import Rule, Schedule

ROUGH_TOLERANCE, _ROUGH_SHARE = 5e-3, 1 / 4  # the accuracy and the draws with which a time is first guessed
_FIRST_GUESS = 16
_SCALES_ONLY = 8  # how much rougher a guess may be if it only sets scales, as it does on the readings
_DECAY_TIMES, _DECAY_PATHS, _DECAY_DRAWS = 7, 128, 1 / 64  # the last is a share of a search's draws
_LEAST_DECAY = 0.05  # so that a higher price on a loss always makes a rule go on for longer
_TYPICAL_PATHS = 15  # of a random design, from which a middling one is picked
_PATHS_GROWTH, _LEAST_PATH_DRAWS = 8, 16  # the draws that a random design's paths share, and that each gets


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


class Guess(NamedTuple):
    """About the first time at which a fixed sample meets the bounds, or else max_time, and the weights there."""

    time: int
    optimum: DualOptimum


@dataclasses.dataclass(frozen=True)
class PlanningProblem:
    search: Search  # holds the model, the bounds and the draws
    design: Design
    schedule: Schedule
    time_weights: np.ndarray
    stop_on: str
    start: Start = dataclasses.field(default_factory=Start)
    num_paths: int = 0  # of a random design, on which the paper's rule is tuned
    may_add_draws: bool = True  # as it may if the user did not state their number
    false_rate: float = FALSE_RATE  # how often all of its verdicts together may call a broken bound met

    @property
    def model(self) -> Model:
        return self.search.evaluator.model

    @property
    def has_cheap_draws(self) -> bool:
        return traits_of(self.model).has_cheap_draws

    @property
    def false_rate_per_kind(self) -> float:
        """Half is for the rule that stops on the readings, and half for those that it is compared with."""
        return self.false_rate / 2

    @functools.cached_property
    def typical_design(self) -> KnownDesign:
        """A random design's middling path, or a menu's options in turn."""
        design = self.design
        if isinstance(design, RandomDesign):
            paths = design.paths(self.model, path_seeds(self.search.evaluator.fresh_seed(), 0, _TYPICAL_PATHS))
            powers = (abs(paths) ** 2).reshape(len(paths), -1).sum(1)
            return design.one_path(paths[np.argsort(powers)[len(paths) // 2]])
        return design.in_turn() if isinstance(design, MenuDesign) else cast(KnownDesign, design)

    @functools.cached_property
    def guess(self) -> Guess:
        design = self.typical_design
        roughness = 1 if self.stop_on == "design" and design is self.design else _SCALES_ONLY
        information = int if self.search.bounds.layout else functools.partial(design.information, self.model)
        return guessed(self.search, information, design.max_time, self.start, roughness)

    @functools.cached_property
    def longest_sample(self) -> Search:
        return self.fixed_sample(self.design.max_time, self.num_paths)

    @functools.cached_property
    def scale_at_max_time(self) -> float:
        """The share of the bounds that the longest fixed sample needs."""
        return self.longest_sample.dual_optimum(self.guess.optimum.theta, tolerance=ROUGH_TOLERANCE).searched_scale

    @functools.cached_property
    def decay_of_losses(self) -> tuple[np.ndarray, np.ndarray]:
        """Some times, and the power of 1 / t as which the priced MMSE falls there. Where x moves, it levels off."""
        prices, last = (
            np.asarray(self.guess.optimum.weights.b).diagonal(),
            min(2 * self.guess.time, self.design.max_time),
        )
        times, plain = np.unique(np.geomspace(1, last, _DECAY_TIMES).round()).astype(int), Weights(np.ones(len(prices)))
        samples = (self.fixed_sample(time, _DECAY_PATHS).check(plain, _DECAY_DRAWS, whole=True) for time in times)
        with quietly():
            logs = np.log([np.nansum(prices * one.cost.mse_if_correct) for one in samples])
            powers = np.nan_to_num(-np.diff(logs) / np.diff(np.log(times))).clip(_LEAST_DECAY, 1)
        return np.sqrt(times * np.r_[times[1:], last + 1]), np.r_[powers, powers[-1:] if len(powers) else 1]

    def drawn_paths(self, count: int) -> tuple[DrawnPaths, Search]:
        """Fresh paths of a random design, and a search whose draws they share."""
        evaluator = self.search.evaluator
        draws = max(for_paths(self.model, _PATHS_GROWTH) * evaluator.sampling.num_draws // count, _LEAST_PATH_DRAWS)
        paths = DrawnPaths(cast(RandomDesign, self.design), self.model, path_seeds(evaluator.fresh_seed(), 0, count))
        return paths, self.search.on(
            sampling=evaluator.sampling._replace(num_draws=draws, replicates=1), num_paths=count
        )

    def fixed_sample(self, time: int, num_paths: int) -> Search:
        """The search on a sample of this size; for a random design, on so many paths."""
        if self.search.bounds.layout:
            return self.search._replace(ascents=[]).on(information=time)
        if isinstance(self.design, RandomDesign):
            paths, search = self.drawn_paths(num_paths)
            return search._replace(ascents=[]).on(information=paths.information(time))
        return self.search._replace(ascents=[]).on(information=self.typical_design.information(self.model, time))


def guessed(
    search: Search, information: Callable[[Any], Any], max_time: int, start: Start, roughness: float = 1
) -> Guess:
    """From few draws. `information` gives that of a time."""
    model, found = search.evaluator.model, dict[int, DualOptimum]()
    is_cheap, may_rise = traits_of(model).has_cheap_draws, traits_of(model).x_moves
    rough = search._replace(evaluator=search.evaluator.grown(_ROUGH_SHARE / roughness if is_cheap else 1), ascents=[])

    def scale_at(t: Any, since: Any, _: Any) -> tuple[float, float]:
        theta = found[min(found, key=lambda known: abs(np.log(known / t)))].theta if found else start.shares
        here = rough.on(information=sample_law_of(model).at_best(information(t), since))
        found[int(t)] = here.dual_optimum(theta, tolerance=roughness * ROUGH_TOLERANCE)
        return np.float64(found[int(t)].searched_scale), 0.0

    time = int(first_passing(scale_at, lambda scale, one: scale[0] <= one, 1.0, max_time, start.time, may_rise)[0])
    return Guess(time, found[time])


class Solution(NamedTuple):
    """A rule with its verdict, or a proof that there is none."""

    tuned: Tuned
    rule: Rule | None
    alpha: float
    times: np.ndarray  # the mean time under each hypothesis, or one for all
    time_stderrs: np.ndarray
    mean_time_stderr: float = 0.0
    mean_cost: tuple[float, float] | None = None  # on a menu, with its standard error
    is_final: bool = False  # whether no other route could do better

    @classmethod
    def at(cls, tuned: Tuned, rule: Rule | None, alpha: float, time: float, stderr: float = 0.0) -> "Solution":
        times, stderrs = (np.full(len(tuned.weights.a), float(x)) for x in (time, stderr))
        return cls(tuned, rule, alpha, times, stderrs, stderr, is_final=tuned.outcome in PROOFS)

    def with_note(self, note: str) -> "Solution":
        return self._replace(tuned=replace(self.tuned, reason=f"{self.tuned.reason} {note}"))


# Given the mean time or cost to beat, a route gives its certified rule. It gives None if it does not serve the problem,
# or cannot beat that.
Route = Callable[[PlanningProblem, float], Solution | None]
