"""What each command does, as a thin layer over the library."""

import dataclasses
import functools
import io
import itertools
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

import sjde_jax as sj
from sjde_jax._core import checks
from sjde_jax._core.display import as_text
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.files import suffix_of, write_atomically
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Key
from sjde_jax.cli import NOT_MET, NOT_STOPPED, fitting, text
from sjde_jax.cost.draws import default_draws
from sjde_jax.io.plain import to_json, to_plain
from sjde_jax.io.problem import Problem
from sjde_jax.models.definition import channels_of, labels_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.models.storage import kind_of
from sjde_jax.planning.analysis.analysing import has_contrast
from sjde_jax.planning.planner import plan_for_time
from sjde_jax.planning.results import PROOFS
from sjde_jax.sequential.designs import MAX_TIME
from sjde_jax.sequential.rules.base import schedule_of
from sjde_jax.sequential.running import as_measured
from sjde_jax.tables.columns import as_matrices

_PLAN_OPTIONS = ("stop_on", "looks", "time_weights")
_FIGURE_FORMATS = ("png", "pdf", "svg")
_CURVE_POINTS, _CURVE_TAIL = 14, 0.2


class Reply(NamedTuple):
    code: int
    result: Any
    text: str
    fields: dict[str, Any]
    draw: Callable[..., Any]


def execute(options: Namespace) -> int:
    if options.command == "fit":
        return fitting.fit(options)
    key, problem = checked_key(options), _problem(options)
    report = {"simulate": _simulate, "tune": _tune, "run": _run, "replay": _replay}[options.command](
        key, problem, options
    )
    names = {"hypotheses": labels_in(problem)} if problem.outages or problem.labels else {}
    print(to_json(report.fields | names) if options.json else report.text, flush=True)
    if getattr(options, "output", None):  # after printing, so that a bad path loses nothing
        sj.save(options.output, report.result)
    if options.plot:
        save_figure(options.plot, report.draw)
    return report.code


def checked_key(options: Namespace) -> Key:
    """A figure's name is checked too, before any work."""
    if options.plot and Path(options.plot).suffix.lower()[1:] not in _FIGURE_FORMATS:
        raise InputError(f"--plot {options.plot} must end in one of {', '.join(_FIGURE_FORMATS)}.")
    return jax.random.key(checks.as_count("--seed", options.seed, least=0))


def _problem(options: Namespace) -> Problem:
    """With the command line's options in place of the file's."""
    if options.command == "replay" and suffix_of(options.problem) == ".json":
        options.tuned, model = options.problem, getattr(sj.load_tuned(options.problem), "model", None)
        if model is None:
            raise InputError(f"{options.problem} holds no model. Give its problem file, and this file with --tuned.")
        return Problem("plan", model, None, None, None, None, MAX_TIME, None, labels=labels_of(model))
    given = {name: getattr(options, name) for name in _PLAN_OPTIONS if getattr(options, name) is not None}
    if given and (getattr(options, "tuned", None) or getattr(options, "time", None)):
        raise InputError(
            "--stop-on, --looks and --time-weights shape a new plan, so they do not go with --tuned or --time."
        )
    return dataclasses.replace(sj.read_problem(options.problem), **given)


def save_figure(path: str, draw: Callable[..., Any]) -> None:
    from matplotlib.figure import Figure

    figure, buffer = Figure(layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(buffer, format=Path(path).suffix.lower()[1:], dpi=150)
    write_atomically(path, buffer.getvalue())


def labels_in(problem: Problem) -> list[str]:
    if problem.labels or problem.outages:
        return list(problem.labels or problem.outages.hypotheses)  # type: ignore[union-attr]
    return ["idle", "busy"] if problem.kind == "radio" else [f"H{j}" for j in range(problem.model.num_hypotheses)]


def _new_plan(key: Key, problem: Problem, options: Namespace) -> sj.Plan:
    if problem.targets is None:
        raise InputError(f"{options.problem} has no [targets]. `sjde example lqg` shows them.")
    if getattr(options, "time", None) is not None:
        if isinstance(problem.design, sj.Menu):
            raise InputError("A menu is chosen from by the readings, so it has no fixed time. Drop --time.")
        return plan_for_time(key, problem.model, problem.targets, design_of(problem), options.time, options.draws)
    choices = {name: getattr(problem, name) for name in _PLAN_OPTIONS}
    return sj.plan(
        key, problem.model, problem.targets, design_of(problem), problem.max_time, num_draws=options.draws, **choices
    )


def _needs_plan(problem: Problem) -> bool:
    """Weights and alpha would hold no error at stated values, and give two arms no interval."""
    return problem.targets is not None and (problem.targets.at is not None or problem._has_arms)


def _tuned(key: Key, problem: Problem, options: Namespace) -> Any:
    """What --tuned names, or a new plan where weights and alpha cannot say what is asked for; else None."""
    if options.tuned:
        tuned = sj.load_tuned(options.tuned)
    elif (
        problem.stop_on == "readings"
        or problem.looks is not None
        or options.command == "replay"
        or _needs_plan(problem)
    ):
        tuned = _new_plan(key, problem, options)
    else:
        return None
    if tuned.outcome in PROOFS:
        raise InputError(f"{options.tuned or options.problem} holds a proof, not a procedure: {tuned.reason}")
    if not tuned.met:
        warn(f"{options.tuned or 'The plan'} did not meet its targets: {tuned.reason}")
    return tuned


def _procedure(key: Key, problem: Problem, options: Namespace) -> tuple[sj.Plan | None, Any, np.ndarray]:
    """A plan with a rule of its own; or else the weights and alphas: from the flags, a tuned file, then the problem."""
    tuned = _tuned(key, problem, options)
    weights, alpha = (
        (problem.weights, problem.alpha) if tuned is None else (tuned.weights, getattr(tuned, "alpha", None))
    )
    schedule = schedule_of(tuned.rule) if isinstance(tuned, sj.Plan) and tuned.rule else None
    if schedule and (np.isnan(tuned.alpha) or schedule.policy or schedule.looks is not None or problem._has_arms):
        if options.alpha or options.confidence:
            raise InputError(
                "This plan has a stopping rule of its own, so --alpha and --confidence do not apply. Drop them."
            )
        return _for_problem(tuned, problem, options), weights, np.array(np.nan)
    alpha = alpha if options.alpha is None else options.alpha
    if weights is None:
        raise InputError(f"{options.problem} has no [weights]. Add them, or run `sjde tune -o FILE` and pass --tuned.")
    if alpha is None:
        raise InputError("There is no alpha. Pass --alpha, or put it at the top of the problem file.")
    return None, weights, np.asarray(alpha).squeeze()


def _for_problem(plan: Any, problem: Problem, options: Namespace) -> sj.Plan:
    return sj.load_tuned(options.tuned, problem.model) if options.tuned else plan  # type: ignore[return-value]


def design_of(problem: Problem) -> Any:
    if problem.design is None and shapes_of(problem.model).H_ndim != 0:
        raise InputError("The problem has no [design], so there is no H to simulate. `sjde example lqg` shows one.")
    return problem.design


def _simulate(key: Key, problem: Problem, options: Namespace) -> Reply:
    (plan, weights, alpha), rule = _procedure(key, problem, options), sj.SJDE(options.draws, options.confidence)
    if plan is None:
        study = sj.simulate(
            key, problem.model, weights, alpha, design_of(problem), options.trials, problem.max_time, rule=rule
        )
    else:
        study = plan.simulate(jax.random.fold_in(key, 1), options.trials, design=design_of(problem))

    def draw(ax: Axes) -> None:
        if alpha.ndim:
            sj.plots.stopping_time_against_alpha(study, ax=ax)
        elif study.choice_shares is not None:
            sj.plots.choices_over_time(study, ax=ax)
        else:
            sj.plots.decision_matrix(study, labels_in(problem), ax=ax)

    return Reply(0, study, text.study(study, labels_in(problem)), to_plain(study), draw)


def _tune(key: Key, problem: Problem, options: Namespace) -> Reply:
    xs = options.curve and _points(options.curve, problem.model)
    report = _plan_report(plan := _new_plan(key, problem, options), problem)
    if plan.outcome in PROOFS:
        return report
    if looks := plan._looks():
        report.fields["boundary"] = {"statistic": plan.boundary().statistic, "stops": to_plain(plan.boundary().table())}
    elif not options.curve:
        return report
    curve = plan.operating_curve(jax.random.fold_in(key, 1), xs if options.curve else _round_values(plan, looks))
    return report._replace(
        text=f"{report.text}\n\nAt fixed true values:\n{as_text(curve._tables())}",
        fields=report.fields | {"operating_curve": to_plain(curve)},
        draw=functools.partial(sj.plots.operating_curve, curve) if options.curve else report.draw,
    )


def _points(numbers: list[float], model: sj.Model) -> np.ndarray:
    if len(numbers) % model.num_params:
        raise InputError(f"--curve has {len(numbers)} numbers, but each x takes {model.num_params}. Give whole points.")
    return shapes_of(model).as_parameters("--curve", np.reshape(numbers, (-1, model.num_params)))


def _round_values(plan: sj.Plan, looks: Any) -> np.ndarray:
    """Of x, across the priors and about as far beyond them as the plan can tell values apart."""
    exposure = looks.exposures[[min(np.searchsorted(looks.times, plan.mean_time), len(looks.times) - 1)]]
    low, high = (looks.law.x_at(end, exposure)[0] for end in looks.law.span(exposure, _CURVE_TAIL, None))
    values = MaxNLocator(_CURVE_POINTS, steps=[1, 2, 5, 10]).tick_values(low, high)
    return values[(values >= low) & (values <= high)]


def _plan_report(plan: sj.Plan, problem: Problem) -> Reply:
    def draw(ax: Axes) -> None:
        sj.plots.decision_matrix(plan.achieved, labels_in(problem), ax=ax)

    return Reply(0 if plan.met else NOT_MET, plan, text.tuned(plan), to_plain(plan) | {"met": plan.met}, draw)


def _run(key: Key, problem: Problem, options: Namespace) -> Reply:
    selection = {"columns": options.columns, "H_columns": options.h_columns, "header": options.header}
    model, (plan, weights, alpha) = problem.model, _procedure(key, problem, options)
    if alpha.ndim:
        raise InputError("The problem lists several alphas, but a run takes one. Pass --alpha.")
    if options.arms:
        problem = dataclasses.replace(problem, model=replace(model, channels=tuple(options.arms)))
    ys, Hs = problem.read_data(options.data, decimal=options.decimal, cumulative=options.cumulative, **selection)
    if plan is None:
        result = sj.run(key, model, weights, alpha, ys, Hs, num_draws=options.draws, confidence=options.confidence)
    else:
        result = plan.run(ys, Hs)
    if result.status == "invalid" and result.truncated:
        raise InputError(f"{options.data} never determines the noise level or the nuisance, so nothing was decided.")
    if result.status == "invalid":
        raise InputError(f"{options.data} holds values too large for float32. Use larger units, or JAX_ENABLE_X64=1.")
    named = problem.outages.describe(result) if problem.outages else {}

    def draw(ax: Axes) -> None:
        times = np.unique(np.linspace(1, max(int(result.time), 1), 40).astype(int))
        policy = plan and plan._policy
        used, used_Hs = as_measured(model, policy, ys, result) if policy else shapes_of(model).as_series(ys, Hs)
        informations = (summariser_of(model).of_record(used, used_Hs, t).information for t in times)
        plain = sj.Weights(weights.a, weights.b)
        costs = [sj.optimal_cost(key, model, plain, x, default_draws(model, 2**12, 0.1)) for x in informations]
        sj.plots.cost_against_time(times, costs, *(() if plan else (alpha, result.floor)), ax=ax)

    fields = to_plain(result) | {"status": result.status, "raw_estimate": to_plain(result.raw_estimate)} | named
    shown = text.run(result, alpha, labels_in(problem), named)
    if plan and result.stopped and has_contrast(model) and not plan._policy and np.all(result._sums[1]):
        analysis = plan.analyse(
            result, options.level, null=options.null, design=problem.design if plan._H is None else None
        )
        shown, fields = (
            f"{shown}\n\n{text.analysis(analysis, problem._has_arms)}",
            fields | {"analysis": to_plain(analysis)},
        )
    return Reply(0 if result.stopped else NOT_STOPPED, result, shown, fields, draw)


def _replay(key: Key, problem: Problem, options: Namespace) -> Reply:
    if options.output and options.calibrate is None:
        raise InputError("--output saves a calibrated plan. Add --calibrate.")
    model, meters = problem.model, problem.outages.meters if problem.outages else ()
    trials = fitting.of_classes(
        fitting.read_table(options, kind_of(model), meters, channels_of(model)), options.classes
    )
    if problem.kind == "linear" and problem.design is None and trials.Hs is not None and not options.tuned:
        warn(f"{options.problem} has no [design], so the plan is made for H drawn from these trials.")
        Hs = [as_matrices(H, trials.ys[0].shape[1], model.num_params) for H in trials.Hs]
        problem = dataclasses.replace(problem, design=fitting.resampled(Hs))
    plan = _tuned(key, problem, options)
    checks.as_instance(str(options.tuned), plan, sj.Plan, "a plan that `sjde tune` saved")
    plan = _for_problem(plan, problem, options)
    plan = replace(plan, model=replace(plan.model, labels=tuple(labels_in(problem))))
    trials = _completed(trials, problem, options)
    if options.calibrate is not None:
        return _plan_report(sj.calibrate(key, plan, trials, confidence=options.calibrate), problem)
    result = sj.replay(plan, trials)
    names = [trials.names[k] for k in np.asarray(result.trial_indices)]

    def draw(ax: Axes) -> None:
        sj.plots.time_distribution(result, ax=ax)

    return Reply(0, result, as_text(result._tables()), to_plain(result) | {"trials": names}, draw)


def _completed(trials: sj.Trials, problem: Problem, options: Namespace) -> sj.Trials:
    """With the problem's own H where the table has none."""
    if problem.kind == "plan":
        return trials
    complete = functools.partial(problem._completed, options.data)
    ys, Hs = zip(*map(complete, trials.ys, trials.Hs or itertools.repeat(None)), strict=True)
    return dataclasses.replace(trials, ys=list(ys), Hs=None if Hs[0] is None else list(Hs))
