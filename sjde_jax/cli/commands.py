"""What each command does, as a thin layer over the library."""

import io
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import sjde_jax as sj
from sjde_jax._core import checks
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.files import write_atomically
from sjde_jax.cli import NOT_MET, NOT_STOPPED, text
from sjde_jax.cost.draws import default_draws
from sjde_jax.io.plain import to_json, to_plain
from sjde_jax.io.problem import Problem
from sjde_jax.tuning.planner import plan_for_time

_FIGURE_FORMATS = ("png", "pdf", "svg")


class Report(NamedTuple):
    code: int
    result: Any
    text: str
    fields: dict[str, Any]
    draw: Callable[..., Any]


def execute(options: Namespace) -> int:
    if options.plot and Path(options.plot).suffix.lower()[1:] not in _FIGURE_FORMATS:
        raise InputError(f"--plot {options.plot} must end in one of {', '.join(_FIGURE_FORMATS)}.")
    key = jax.random.key(checks.as_count("--seed", options.seed, least=0))
    problem = sj.read_problem(options.problem)
    report = {"simulate": _simulate, "tune": _tune, "run": _run}[options.command](key, problem, options)
    names = {"hypotheses": problem.outages.hypotheses} if problem.outages else {}
    print(to_json(report.fields | names) if options.json else report.text, flush=True)
    if getattr(options, "output", None):  # after printing, so that a bad path loses nothing
        sj.save(options.output, report.result)
    if options.plot:
        _save_figure(options.plot, report.draw)
    return report.code


def _save_figure(path: str, draw: Callable[..., Any]) -> None:
    from matplotlib.figure import Figure

    figure, buffer = Figure(layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(buffer, format=Path(path).suffix.lower()[1:], dpi=150)
    write_atomically(path, buffer.getvalue())


def _labels(problem: Problem) -> list[str]:
    if problem.outages:
        return list(problem.outages.hypotheses)
    return ["idle", "busy"] if problem.kind == "radio" else [f"H{j}" for j in range(problem.model.num_hypotheses)]


def _procedure(problem: Problem, options: Namespace) -> tuple[Any, np.ndarray]:
    """The weights and alphas: from the command line, then a tuned file, then the problem."""
    weights, alpha = problem.weights, problem.alpha
    if options.tuned:
        tuned = sj.load_tuned(options.tuned)
        if tuned.outcome in ("impossible", "needs_more_time"):
            raise InputError(f"{options.tuned} holds a proof, not a procedure: {tuned.reason}")
        if not tuned.met:
            warn(f"{options.tuned} did not meet its targets: {tuned.reason}")
        weights, alpha = tuned.weights, getattr(tuned, "alpha", None)
    alpha = alpha if options.alpha is None else options.alpha
    if weights is None:
        raise InputError(f"{options.problem} has no [weights]. Add them, or run `sjde tune -o FILE` and pass --tuned.")
    if alpha is None:
        raise InputError("There is no alpha. Pass --alpha, or put it at the top of the problem file.")
    return weights, np.squeeze(alpha)


def _design(problem: Problem) -> Any:
    if problem.design is None and not isinstance(problem.model, sj.MultiMatrixGaussian):
        raise InputError("The problem has no [design], so there is no H to simulate. `sjde example lqg` shows one.")
    return problem.design


def _simulate(key: Any, problem: Problem, options: Namespace) -> Report:
    (weights, alpha), rule = _procedure(problem, options), sj.SJDE(options.draws, options.confidence)
    study = sj.simulate(
        key, problem.model, weights, alpha, _design(problem), options.trials, problem.max_time, rule=rule
    )

    def draw(ax: Any) -> None:
        if alpha.ndim:
            sj.plots.stopping_time_against_alpha(study, ax=ax)
        else:
            sj.plots.decision_matrix(study, _labels(problem), ax=ax)

    return Report(0, study, text.study(study, _labels(problem)), to_plain(study), draw)


def _tune(key: Any, problem: Problem, options: Namespace) -> Report:
    if problem.targets is None:
        raise InputError(f"{options.problem} has no [targets]. `sjde example lqg` shows them.")
    model, design = problem.model, _design(problem)
    result: sj.Tuned
    if options.time is None:
        result = sj.plan(key, model, problem.targets, design, problem.max_time, num_draws=options.draws)
    else:
        result = plan_for_time(key, model, problem.targets, design, options.time, options.draws)

    def draw(ax: Any) -> None:
        sj.plots.decision_matrix(result.achieved, _labels(problem), ax=ax)

    return Report(
        0 if result.met else NOT_MET, result, text.tuned(result), to_plain(result) | {"met": result.met}, draw
    )


def _run(key: Any, problem: Problem, options: Namespace) -> Report:
    model, (weights, alpha) = problem.model, _procedure(problem, options)
    if alpha.ndim:
        raise InputError("The problem lists several alphas, but a run takes one. Pass --alpha.")
    ys, Hs = problem.read_data(options.data, decimal=options.decimal)
    result = sj.run(key, model, weights, alpha, ys, Hs, num_draws=options.draws, confidence=options.confidence)
    if result.status == "invalid":
        raise InputError(f"{options.data} holds values too large for float32. Use larger units, or JAX_ENABLE_X64=1.")
    named = problem.outages.describe(result) if problem.outages else {}

    def draw(ax: Any) -> None:
        times = np.unique(np.linspace(1, max(int(result.time), 1), 40).astype(int))
        series = model._check_series(ys, Hs)
        information_at = jax.jit(lambda t: model._information_in(model._statistics(*series, t)))
        costs = [
            sj.optimal_cost(key, model, weights, information_at(t), default_draws(model, 2**14, 0.1)) for t in times
        ]
        sj.plots.cost_against_time(times, costs, alpha, result.floor, ax=ax)

    fields = to_plain(result) | {"status": result.status} | named
    return Report(
        0 if result.stopped else NOT_STOPPED, result, text.run(result, alpha, _labels(problem), named), fields, draw
    )
