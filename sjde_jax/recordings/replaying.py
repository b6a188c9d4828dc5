"""What a plan does on labelled recordings, beside what it predicted."""

from collections.abc import Iterator
from typing import Annotated, Any

import jax
import numpy as np
from scipy import special

from sjde_jax._core import checks
from sjde_jax._core.arrays import quietly, to_host
from sjde_jax._core.display import plus_minus
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, ArrayLike, Gains, LabelsLike, Scalar, TrialSource
from sjde_jax.cost.operating_point import UPPER_STDERRS
from sjde_jax.models.base import Model
from sjde_jax.models.definition import channels_of, labels_of
from sjde_jax.models.loss import loss_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.plans import Plan
from sjde_jax.recordings.innovations import innovation_figures
from sjde_jax.recordings.labelled import Labelled, as_labelled
from sjde_jax.recordings.running import Runs, run_all
from sjde_jax.recordings.sources import as_trials
from sjde_jax.sequential.result import INCOMPLETE, OFF_PLAN, OUTLIER
from sjde_jax.sequential.study import Study, study_fields
from sjde_jax.sequential.tally import LEAST_GROUPS, Labels, Report, Tally, sums_of
from sjde_jax.sequential.whiteness import REMEDY
from sjde_jax.tables.columns import as_matrices
from sjde_jax.tables.labels import LEFT_OUT, Classes, is_missing, known_classes, spelling_key
from sjde_jax.tables.trials import Trials

_SURPRISE = 1e-3  # the chance of a warning about error rates when the model is right
_STDERRS = 4.5  # a figure contradicts the model if it is off by this many standard errors,
_TOLERATED = 0.1  # and by this share
_TOLERATED_CORRELATION = 0.05
_MOST_CELLS = 2**18


@pytree
class Replay(Study):
    """A `Study` of recorded trials. Without the true x, the fields that need it are NaN.

    Attributes:
        times, decisions, estimates: [trials] and [trials, N].
        ended_early: [trials], whether the trial ended before the rule stopped. It counts as deciding there.
        trials_by_hypothesis: [J].
        error_probs_interval: [J, 2], exact (Clopper-Pearson) 95% intervals.
        predicted: the plan's "error_probs", "mse" and "mean_time_by_hypothesis", each [J].
        innovations: for a Gaussian model, each figure's expected value, measured value and standard error.
        contradictions: how the recordings contradict the plan, in sentences.
        labels: the names of the hypotheses.
        trial_indices: [trials], the place of each among the trials that were given. Those with no label are left out.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> labels = np.arange(400) % 2
        >>> ys = labels[:, None] + np.random.default_rng(0).normal(size=(400, 20))
        >>> plan = sj.plan(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1), 1.0, 20)
        >>> replayed = sj.replay(plan, ys, None, labels)
        >>> print(replayed.trials_by_hypothesis, replayed.error_probs_interval.shape)
        [200 200] (2, 2)
    """

    times: np.ndarray
    decisions: np.ndarray
    estimates: np.ndarray
    ended_early: np.ndarray
    trials_by_hypothesis: np.ndarray
    error_probs_interval: np.ndarray
    predicted: dict[str, np.ndarray]
    innovations: dict[str, tuple[float, float, float]]
    contradictions: tuple[str, ...] = static()
    labels: tuple[str, ...] = static()
    trial_indices: np.ndarray | None = None

    def _tables(self, labels: Any = None) -> list[list[list[str]]]:
        rows = [["true", "trials", "figure", "predicted", "measured"]]
        for i, label in enumerate(self.labels):
            low, high = self.error_probs_interval[i]
            measured = {
                "error_probs": f"{self.error_probs[i]:.3g} (95%: {low:.2g} to {high:.2g})",
                **{
                    name: plus_minus(getattr(self, name)[i], getattr(self, name + "_stderr")[i])
                    for name in ("mean_time_by_hypothesis", "mse")
                    if np.isfinite(getattr(self, name)[i])
                },
            }
            for name, text in measured.items():
                rows.append(
                    [
                        label,
                        str(self.trials_by_hypothesis[i]),
                        name.removesuffix("_by_hypothesis"),
                        f"{self.predicted[name][i]:.4g}",
                        text,
                    ]
                )
        surprises = [
            [name, f"{expected:g}", plus_minus(*found)] for name, (expected, *found) in self.innovations.items()
        ]
        ends = f"{self.ended_early.sum()} of {self.num_trials} trials ended before the rule stopped."
        return [
            rows,
            surprises and [["innovations", "expected", "measured"], *surprises],
            [[ends], *([text] for text in self.contradictions)],
        ]


def replay(
    plan: Plan,
    ys: Annotated[ArrayLike, "trials T M"] | Trials | TrialSource,
    Hs: Annotated[ArrayLike, "trials T M N"] | None = None,
    labels: LabelsLike | str | None = None,
    x: Annotated[ArrayLike, "trials N"] | None = None,
) -> Replay:
    """Runs a plan on all the trials at once, and warns if they contradict it. Print the result to compare the two.

    Args:
        plan: from `plan`, `calibrate` or `load_tuned`.
        ys, Hs, labels: as for `fit`. Hs may be None if the plan's design is known. Named channels are matched to
            those that the model was fitted to.
        x: [trials, N], the true parameters, if they are known. The MSE is then scored too.

    Raises:
        InputError: if the trials do not fit the plan, if a label is none of its hypotheses, or if it has a menu.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> labels = np.arange(400) % 2
        >>> ys = labels[:, None] + np.random.default_rng(0).normal(size=(400, 20))
        >>> plan = sj.plan(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1), 1.0, 20)
        >>> print(sj.replay(plan, ys, None, labels).error_probs.round(1))
        [0.1 0.1]
    """
    trials, x, indices = trials_for(plan, ys, Hs, labels, x)
    model, runs = plan._procedure()[0], one_level(run_all(plan, trials), 0)
    fields, counts = measured(plan, trials, runs, x), np.bincount(trials.labels, minlength=model.num_hypotheses)
    errors = np.bincount(trials.labels, runs.decision != trials.labels, len(counts))
    names = labels_of(model) or tuple(f"H{i}" for i in range(len(counts)))
    predicted = to_host(
        {
            "error_probs": plan.achieved.error_probs,
            "mse": plan.achieved.mse,
            "mean_time_by_hypothesis": plan.mean_time_by_hypothesis,
        }
    )
    innovations = innovation_figures(model, trials) if traits_of(model).has_innovations else {}
    found = (
        *_flagged(runs),
        *_contradictions(plan, names, fields, errors, counts, ~runs.stopped),
        *_odd_innovations(innovations),
    )
    if found:
        warn(
            f"The recordings contradict the model. {' '.join(found)} Refit it, or trust only a plan from sj.calibrate."
        )
    interval = np.stack([1 - upper_limit(counts - errors, counts, 0.975), upper_limit(errors, counts, 0.975)], 1)
    own = (
        runs.time,
        runs.decision,
        runs.estimate.T,
        ~runs.stopped,
        counts,
        interval,
        predicted,
        innovations,
        found,
        names,
        indices,
    )
    fields |= dict(zip(list(Replay.__annotations__), own, strict=True))
    return Replay(**fields, alpha=np.asarray(plan.alpha), num_trials=len(trials.ys), max_time=plan.max_time)


def trials_for(plan: Plan, ys: Any, Hs: Gains, labels: Any, x: Any) -> tuple[Labelled, np.ndarray | None, np.ndarray]:
    """The trials that have a label, their true x, and their places among those given."""
    checks.as_instance("plan", plan, Plan, "the result of sj.plan, sj.calibrate or sj.load_tuned")
    plan._refuse_a_menu("Replaying labelled trials")
    model = plan._procedure()[0]
    given, shapes = as_trials(ys, Hs, labels, x, channels_of(model)), shapes_of(model)
    classes = _hypotheses(model, given.labels)
    indices = np.flatnonzero(classes.numbers != LEFT_OUT)
    if not len(indices):
        raise InputError("No trial has a label. Give each trial the label of its hypothesis.")
    planned = plan._known_H(None, min(max(map(len, given.ys)), plan.max_time))
    if given.Hs is None:
        Hs = planned
    elif Hs is None and shapes.H_ndim == 2 and not shapes.rewrites_H:
        Hs = [as_matrices(H, given.ys[0][0].size, model.num_params) for H in given.Hs]
    else:
        Hs = given.Hs
    records = [record[: plan.max_time] for record in given.ys] if given.Hs is None else given.ys
    trials = as_labelled(model, records, Hs, classes.numbers, plan.max_time, planned)
    if classes.left_out:
        warn(f"Left out: {'; '.join(classes.left_out)}.")
    truths = None if given.x is None else _as_truths(given.x, model, len(given.ys), indices)
    return trials.some(indices) if classes.left_out else trials, truths, indices


def _hypotheses(model: Model, labels: list[str]) -> Classes:
    """By the model's own labels if it has them. The numbers of the hypotheses will always do otherwise."""
    numbers = [str(j) for j in range(model.num_hypotheses)]
    names, given = labels_of(model) or numbers, {label for label in set(labels) if not is_missing(label)}
    numbered = set(map(spelling_key, numbers))
    are_numbers = set(map(spelling_key, given)) <= numbered and not set(map(spelling_key, names)) & numbered
    return known_classes(labels, numbers if given and are_numbers else names)


def _as_truths(x: ArrayLike, model: Model, count: int, indices: np.ndarray) -> np.ndarray:
    """A trial that is left out needs none."""
    is_complex = shapes_of(model).is_complex
    x = checks.as_numbers("x", x, allow_complex=is_complex, allow_nan=len(indices) < count)
    x = checks.with_shape("x", x[:, None] if x.ndim == 1 else x, (count, model.num_params), "the true x of each trial")
    return checks.as_numbers("x", x[indices], allow_complex=is_complex)


def upper_limit(events: Array, count: Scalar, confidence: float) -> np.ndarray:
    """Clopper and Pearson's, for a probability."""
    return np.where(events < count, special.betaincinv(events + 1, np.maximum(count - events, 1), confidence), 1.0)


def one_level(runs: Runs, level: int) -> Runs:
    return jax.tree.map(lambda x: x[..., level, :], runs)


def groups_for(counts: np.ndarray) -> int:
    """Where there is room, each trial of a hypothesis is a group of its own."""
    return max(min(int(counts.max()), _MOST_CELLS // len(counts) ** 2), LEAST_GROUPS)


@quietly()
def measured(plan: Plan, trials: Labelled, runs: Runs, x: np.ndarray | None) -> dict[str, Any]:
    """The fields of a `Study`, from trials that are independent and come in any numbers under each hypothesis."""
    model, counts = plan._procedure()[0], np.bincount(trials.labels, minlength=len(plan.weights.a))
    loss = np.zeros(len(runs.time)) if x is None else np.asarray(loss_of(model).of_paths(runs.estimate, x.T), float)
    report = Report(runs.decision, {"time": runs.time, "loss": loss, "truncated": runs.truncated | ~runs.stopped})
    groups = np.argsort(np.argsort(trials.labels, stable=True)) % groups_for(counts)
    labels = Labels(trials.labels, groups, np.ones(len(groups), bool))
    sums = sums_of(report, labels, (groups_for(counts), len(counts), len(counts)), plan.max_time + 1)
    tally = Tally(sums if x is not None else sums | {"loss": np.nan * sums["loss"]})
    return study_fields(tally, plan.weights, to_host(plan.time_weights), plan.max_time, loss_of(model).of_an_error())


def _flagged(runs: Runs) -> Iterator[str]:
    if runs.outlier.any():
        yield f"In {runs.outlier.sum()} of the trials, first in trial {runs.outlier.argmax()}: {OUTLIER}"
    if runs.have_other_gains:
        yield f"In {runs.off_plan.sum()} of the trials: {OFF_PLAN}"
    if runs.incomplete.any():
        yield f"In {runs.incomplete.sum()} of the trials: {INCOMPLETE}"


def _contradictions(
    plan: Plan, names: Any, fields: Any, errors: np.ndarray, counts: np.ndarray, ended_early: Array
) -> Iterator[str]:
    achieved, level = to_host(plan.achieved), 1 - _SURPRISE / 2 / len(counts)
    margins = UPPER_STDERRS * achieved.error_probs_stderr + _TOLERATED * achieved.error_probs
    too_many = 1 - upper_limit(counts - errors, counts, level) > achieved.error_probs + margins
    for i in np.flatnonzero(too_many | (upper_limit(errors, counts, level) < achieved.error_probs - margins)):
        yield (
            f"The error rate under {names[i]} is {errors[i] / counts[i]:.3g}, where {achieved.error_probs[i]:.3g} was "
            "predicted."
        )
    times = to_host((plan.mean_time_by_hypothesis, plan.mean_time_by_hypothesis_stderr))
    for name, label, (predicted, error) in (
        ("mean_time_by_hypothesis", "mean time", times),
        ("mse", "MSE", (achieved.mse, achieved.mse_stderr)),
    ):
        found, allowed = (
            fields[name],
            np.maximum(_STDERRS * np.hypot(fields[name + "_stderr"], error), _TOLERATED * predicted),
        )
        # Trials that end early make a time look short, never long. A few trials understate their own spread.
        is_short = (found < predicted - allowed) & ~ended_early.any() & (counts >= 30)
        for i in np.flatnonzero((found > predicted + allowed) | is_short):
            yield f"The {label} under {names[i]} is {found[i]:.3g}, where {predicted[i]:.3g} was predicted."


def _odd_innovations(figures: dict[str, tuple[float, float, float]]) -> Any:
    for name, (expected, found, stderr) in figures.items():
        if abs(found - expected) > max(_STDERRS * stderr, _TOLERATED if expected else _TOLERATED_CORRELATION):
            fault = "correlated" if not expected else "too large" if found > expected else "too small"
            remedy = f" {REMEDY}" * (name.endswith("step to step") or (name.endswith("along H") and found > expected))
            yield f"The innovations are {fault}: their {name} is {found:.3g}, not {expected:g}.{remedy}"
