"""What the data say of x once a plan has stopped: which law each result belongs to, and what is reported."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import quietly, to_host
from sjde_jax._core.display import Table, Tabular, plus_minus
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Seed
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.sums import SumLaw, arm_law_of
from sjde_jax.planning.analysis.inverting import inverted
from sjde_jax.planning.analysis.ladder import contrast_of, range_of
from sjde_jax.planning.analysis.laws import ComputedLaw, ScoreLaw, SimulatedLaw
from sjde_jax.planning.exact.forward import Looks
from sjde_jax.planning.exact.looks import steps_of
from sjde_jax.planning.exact.rows import Row
from sjde_jax.planning.stopping_table import looks_of
from sjde_jax.sequential.designs import Design, FixedDesign, KnownDesign, StackedDesign
from sjde_jax.sequential.result import RunResult
from sjde_jax.sequential.rules.base import Rule, schedule_of
from sjde_jax.sequential.rules.fixed import FixedSample
from sjde_jax.sequential.rules.tabled import TabledRule

ALTERNATIVES = ("two-sided", "greater", "less")
MOST_LEVEL = 0.9999
_PACE_STEP = (
    0.02  # in logs; a run whose steps were larger or smaller than planned gets the law of the nearest such pace
)
_EARLY_SHARE = 1 / 4  # of the mean time; few runs stop sooner, and those get a wider ladder


@pytree
class Analysis(Tabular):
    """What a stopped run says of x, or of the second arm's rate less the first's. Any first axes are a batch's.

    The first three fields have a `<field>_stderr`, which is the error of the computation and not that of the data. They
    are NaN for a run that has not stopped.

    Attributes:
        estimate: the median-unbiased one, which is too high as often as it is too low.
        interval: [..., 2], the confidence limits.
        p_value: of the hypothesis that the value is `null`.
        level, null, alternative: as given.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> plan = sj.plan(jax.random.key(0), sj.Binomial([0.2, 0.6]), sj.Targets(0.1), 5, 4, stop_on="readings")
        >>> analysis = plan.analyse(plan.run([4]))
        >>> print(analysis.interval.round(3), f"{analysis.p_value:.4f}")
        [0.282 0.995] 0.0136
    """

    estimate: np.ndarray
    estimate_stderr: np.ndarray
    interval: np.ndarray
    interval_stderr: np.ndarray
    p_value: np.ndarray
    p_value_stderr: np.ndarray
    level: float = static()
    null: float = static()
    alternative: str = static()

    def _tables(self) -> list[Table]:
        limits = (f"{side} {100 * self.level:g}% limit" for side in ("lower", "upper"))
        values, stderrs = (
            np.c_[np.ravel(estimate), np.reshape(interval, (-1, 2)), np.ravel(p_value)]
            for estimate, interval, p_value in (
                (self.estimate, self.interval, self.p_value),
                (self.estimate_stderr, self.interval_stderr, self.p_value_stderr),
            )
        )
        rows = [list(map(plus_minus, *row)) for row in zip(values, stderrs, strict=True)]
        return [[["estimate", *limits, f"p_value of {self.null:.6g} ({self.alternative})"], *rows]]


class Deployed(NamedTuple):
    """The procedure that gave the results, on the host."""

    seed: Seed
    model: Model
    weights: Weights
    rule: Rule
    design: Callable[[], Design]  # which a rule that ignores the readings does not need
    mean_time: float


def has_contrast(model: Model) -> bool:
    return arm_law_of(to_host(model)) is not None


@quietly()
def analysed(plan: Deployed, result: RunResult, level: float, null: float | None, alternative: str) -> Analysis:
    checks.as_instance("result", result, RunResult, "what the plan's run or stream gave")
    checks.untraced("An interval", result, level, null)
    law, arms = _law_of(plan), plan.model.num_params
    if (level := checks.as_level("level", level)) > MOST_LEVEL:
        raise InputError(f"level = {level:g} is above the limit of {MOST_LEVEL}. Lower it.")
    null, alternative = _as_null(null, plan.model, law), checks.as_choice("alternative", alternative, ALTERNATIVES)
    shape = np.shape(result.time)
    if result._sums is None or np.size(result._sums[0]) != np.size(result.time) * arms:
        raise InputError("result is not of this plan's model. Pass what this plan's run or stream gave.")
    totals, exposures = (
        to_host(x).reshape(-1, arms) / law.unit**power for x, power in zip(result._sums, (1, 2), strict=True)
    )
    some = np.flatnonzero(np.ravel(result.stopped) & (exposures > 0).all(1))
    if not shape and not len(some):
        raise InputError(
            "This run has not stopped, or has no readings. An interval rests on the plan's stop, so go on until then."
        )
    totals, exposures, times = totals[some], exposures[some], np.ravel(result.time)[some]
    xs = law.x_at(totals if law.is_lattice else totals / exposures, exposures)
    found = np.full((2, 5, np.size(result.time)), np.nan)
    for members, laws, first in _by_law(plan, law, exposures, times):
        found[..., some[members]] = inverted(laws, law, np.stack([xs, exposures], 1)[members], first, level, null)
    tails, side = found[:, 3:], {"greater": 0, "less": 1}.get(alternative)
    smaller = np.where(tails[0, 0] <= tails[0, 1], tails[:, 0], tails[:, 1])
    p_values = np.minimum(2 * smaller, 1) if side is None else tails[:, side]
    figures: list[Any] = [*found[:, 2].reshape(2, *shape), *found[:, :2].swapaxes(1, 2).reshape(2, *shape, 2)]
    return Analysis(*figures, *p_values.reshape(2, *shape), level=level, null=null, alternative=alternative)  # type: ignore[misc]


def _law_of(plan: Deployed) -> SumLaw:
    if (law := arm_law_of(plan.model)) is None or schedule_of(plan.rule).policy:
        raise InputError(
            "An interval needs a Binomial, a Poisson, or a Gaussian model with one real parameter and no dynamics, and "
            "a design that is not a menu."
        )
    return law


def _as_null(null: float | None, model: Model, law: SumLaw) -> float:
    if null is None:
        return float(contrast_of(sampler_of(model).prior_centres()[0])) if model.num_params == 1 else 0.0
    low, high = range_of(law, model.num_params)
    if not low <= (value := float(checks.as_scalar("null", null))) <= high:
        raise InputError(f"null = {value:g} is not from {low:g} to {high:g}, as this model's values are.")
    return value


def _by_law(
    plan: Deployed, law: SumLaw, exposures: np.ndarray, times: np.ndarray
) -> Iterator[tuple[np.ndarray, list[Callable[[], ScoreLaw]], np.ndarray]]:
    """Groups of results, each with the makers of its law, and the exposures whose noise sets its ladders' reach."""
    if not isinstance(plan.rule, TabledRule):
        for members, own in _groups(exposures):
            yield members, _of_fixed_sample(plan, law, own), exposures[members]
        return
    design, paces = plan.design(), 0 * exposures
    early = max(_EARLY_SHARE * plan.mean_time, schedule_of(plan.rule).next_look(1))
    # Rounded, so that results share their ladders.
    first = 2 ** (np.round(2 * np.log2(exposures / times[:, None] * early)) / 2)
    if isinstance(design, KnownDesign):
        steps = _exposures_of(law, design)
        planned = steps * times[:, None] if len(steps) == 1 else np.cumsum(steps, 0)[times.clip(1, len(steps)) - 1]
        paces = np.round(np.log(exposures / planned) / _PACE_STEP) * _PACE_STEP
    for members, own in _groups(paces):
        yield members, _of_rule(plan, law, design, np.exp(own)), first[members]


def _groups(rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    return [(np.flatnonzero(places.ravel() == k), row) for k, row in enumerate(distinct)]


def _exposures_of(law: SumLaw, design: Design) -> np.ndarray:
    """[steps, arms], where one step may stand for all."""
    steps = steps_of(design)
    return np.reshape(law.exposures(steps), (len(steps), -1))


def _of_fixed_sample(plan: Deployed, law: SumLaw, exposures: np.ndarray) -> list[Callable[[], ScoreLaw]]:
    """A time that does not depend on the readings can be taken as given."""
    design, rule = FixedDesign(exposures.squeeze(), 1), FixedSample(1)
    simulated = functools.cache(lambda: SimulatedLaw(plan.seed, plan.model, plan.weights, rule, design, True))
    looks = Looks(law, np.ones(1, int), exposures, [Row(np.zeros(0), np.zeros(1, int))])
    return [lambda: ComputedLaw(plan.model, looks), simulated] if len(exposures) == 1 else [simulated]


def _of_rule(plan: Deployed, law: SumLaw, design: Design, paces: np.ndarray) -> list[Callable[[], ScoreLaw]]:
    is_on_plan, model = bool(np.all(paces == 1)), plan.model
    if not is_on_plan:
        design = _at_pace(design, model, law, paces)
    simulated = functools.cache(lambda: SimulatedLaw(plan.seed, model, plan.weights, plan.rule, design, is_on_plan))
    looks = looks_of(model, plan.weights, plan.rule, design) if is_on_plan else None
    return [lambda: ComputedLaw(model, looks), simulated] if looks else [simulated]


def _at_pace(design: Design, model: Model, law: SumLaw, paces: np.ndarray) -> Design:
    """With each arm's exposure so many times the planned one."""
    Hs = np.broadcast_to(steps_of(design), (design.max_time, *design.example.shape))
    Hs = Hs * (paces.squeeze() if law.is_lattice else paces[0] ** 0.5)
    if not shapes_of(model).is_smooth_in_H:
        Hs = np.diff(np.round(np.cumsum(Hs, 0)), axis=0, prepend=0)
    return StackedDesign(Hs[0], design.max_time, Hs)
