"""Plots of results, with bars of two standard errors. Each function takes an optional Axes and returns the Axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError, suggestion
from sjde_jax._core.types import ArrayLike, DesignLike, Key, Scalar

if TYPE_CHECKING:
    from sjde_jax.cost.curve import DetectionCurve
    from sjde_jax.cost.operating_point import Cost, OperatingPoint
    from sjde_jax.io.studies import Sweep
    from sjde_jax.monitoring.measuring import MonitorStudy
    from sjde_jax.monitoring.monitors import Alarms
    from sjde_jax.planning.operating_curve import OperatingCurve
    from sjde_jax.planning.plans import Plan
    from sjde_jax.sequential.study import Study

__all__ = [
    "choices_over_time",
    "cost_against_time",
    "decision_matrix",
    "delay_against_run_length",
    "detection_errors",
    "operating_curve",
    "statistic_with_alarms",
    "stopping_boundary",
    "stopping_time_against_alpha",
    "time_distribution",
    "trade_off",
]

_BARS: dict[str, Any] = {"marker": "o", "markersize": 3.5, "capsize": 2}
_MOST_LABELS = 24
_MOST_COLOURS = 10  # in Matplotlib's cycle


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _literal(text: Any) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def cost_against_time(
    times: ArrayLike,
    costs: "Cost | Sequence[Cost]",
    alpha: float | None = None,
    floor: "Cost | Scalar | None" = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """C_t, from a list of `Cost` or one batched by `vmap`, with lines at alpha and the floor (a `Cost` or number).

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> costs = [sj.optimal_cost(jax.random.key(0), model, weights, t, 2**10) for t in (1, 2, 3)]
        >>> ax = sj.plots.cost_against_time([1, 2, 3], costs, alpha=0.6)
        >>> print(ax.get_xlabel())
        time t
    """
    ax = _axes(ax)
    values, stderrs = (
        np.array([getattr(cost, name) for cost in costs] if isinstance(costs, Sequence) else getattr(costs, name))
        for name in ("value", "stderr")
    )
    ax.errorbar(np.asarray(times), values, 2 * stderrs, label="$C_t$", **_BARS)
    if alpha is not None:
        ax.axhline(float(alpha), color="C3", linestyle="--", label=rf"$\alpha$ = {float(alpha):.3g}")
    if floor is not None:
        level = float(np.asarray(getattr(floor, "value", floor)))
        ax.axhline(level, color="0.4", linestyle=":", label=f"floor = {level:.3g}")
    ax.set(xlabel="time t", ylabel="optimal cost")
    ax.set_ylim(bottom=0)
    ax.legend()
    return ax


def stopping_time_against_alpha(study: "Study", label: str = "SJDE", *, ax: Axes | None = None) -> Axes:
    """The mean stopping time of a study with several alphas. Call it again on the same Axes to compare rules.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> study = sj.simulate(jax.random.key(0), model, weights, [0.6, 0.8], design=1.0, num_trials=500, max_time=30)
        >>> ax = sj.plots.stopping_time_against_alpha(study)
        >>> print(ax.get_ylabel())
        mean stopping time
    """
    ax = _axes(ax)
    alpha, mean, stderr = np.atleast_1d(study.alpha, study.mean_time, study.mean_time_stderr)
    order = np.argsort(alpha)
    ax.errorbar(alpha[order], mean[order], 2 * stderr[order], label=_literal(label), **_BARS)
    ax.set(xlabel=r"target cost $\alpha$", ylabel="mean stopping time")
    ax.legend()
    return ax


def decision_matrix(point: "OperatingPoint", labels: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """P_i(d = j) of a `Cost`, of a `Study` at one alpha, or given as an array [J, J].

    Raises:
        InputError: for a study with several alphas.

    Examples:
        >>> import numpy as np, sjde_jax as sj
        >>> ax = sj.plots.decision_matrix(np.array([[0.9, 0.1], [0.2, 0.8]]), ["idle", "busy"])
        >>> print(ax.get_xlabel())
        decided
    """
    probs = np.asarray(getattr(point, "decision_probs", point))
    if probs.ndim != 2:
        raise InputError(f"decision_probs has shape {probs.shape}. Pick one alpha, as in study.decision_probs[0].")
    ax, count = _axes(ax), len(probs)
    image = ax.imshow(probs, vmin=0, vmax=1, cmap="Blues")
    ticks = range(0, count, -(-count // _MOST_LABELS))
    names = [f"$H_{{{j}}}$" if labels is None else _literal(labels[j]) for j in ticks]
    ax.set_xticks(ticks, names, rotation=90 if count > 8 else 0)
    ax.set_yticks(ticks, names)
    ax.set(xlabel="decided", ylabel="true")
    if count > 8:
        ax.figure.colorbar(image, ax=ax, label="probability")
    else:
        for (i, j), prob in np.ndenumerate(probs):
            ax.text(j, i, f"{prob:.3f}", ha="center", va="center", color="white" if prob > 0.6 else "black")
    return ax


def trade_off(sweep: "Sweep", x: str, y: str = "scale", by: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One quantity of a sweep against another, with a curve for each value of the setting `by`.

    `x` and `y` name a setting, "scale", "mean_time", "alpha", or an achieved value such as "error[1]". Points whose
    targets were not met are crossed.

    Raises:
        InputError: if `x`, `y` or `by` names nothing in the sweep.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> def problem(u):
        ...     return {"model": sj.LinearGaussian([0, 1], 0), "targets": sj.Targets(0.1), "information": u}
        >>> swept = sj.sweep(jax.random.key(0), problem, {"u": [4, 9]}, progress=False)
        >>> ax = sj.plots.trade_off(swept, "u", "scale")
        >>> print(ax.get_xlabel())
        u
    """
    points: dict[int, dict[str, Any]] = {}
    for row in sweep.table():
        point = points.setdefault(row["point"], dict(row))
        point |= {row["bound"]: row["achieved"], f"{row['bound']}_stderr": row["stderr"]}
    for name in (x, y, by or x):
        if any(name not in point for point in points.values()):
            raise InputError(f"The sweep has no {name!r} at some point. {suggestion(name, points[0])}")
    ax, curves = _axes(ax), dict[str, list[dict[str, Any]]]()
    for point in points.values():
        curves.setdefault(_literal(f"{by} = {point[by]}") if by else "", []).append(point)
    for label, curve in curves.items():
        curve.sort(key=lambda point: point[x])
        errors = [2 * point.get(f"{y}_stderr", 0) for point in curve]
        ax.errorbar([point[x] for point in curve], [point[y] for point in curve], errors, label=label, **_BARS)
    if unmet := [point for point in points.values() if point["outcome"] != "met"]:
        ax.plot([point[x] for point in unmet], [point[y] for point in unmet], "kx", markersize=9, label="not met")
    ax.set(xlabel=_literal(x), ylabel=_literal(y))
    if by or unmet:
        ax.legend()
    return ax


def detection_errors(
    curve: "DetectionCurve", label: str | None = None, least_error: float = 1e-12, *, ax: Axes | None = None
) -> Axes:
    """Misses against false alarms on logarithmic axes, from `sj.detection_curve`, in a band of two standard errors.

    A point with an unresolved error is drawn as a triangle at its upper limits. Call it again to compare curves.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> curve = sj.detection_curve(jax.random.key(0), sj.LinearGaussian([0, 1], 0), 9, points=4, num_draws=2**10)
        >>> ax = sj.plots.detection_errors(curve)
        >>> print(ax.get_xlabel())
        false alarms
    """
    ax, errors, margins = _axes(ax), curve.error_probs, 2 * curve.error_probs_stderr
    is_resolved, upper = np.all(errors > margins, 1), np.minimum(errors + margins, 1)
    (line,) = ax.plot(*errors[is_resolved].T, label=None if label is None else _literal(label))
    ax.fill(
        *np.r_[upper[is_resolved], (errors - margins)[is_resolved][::-1]].T,
        color=line.get_color(),
        alpha=0.3,
        linewidth=0,
    )
    ax.plot(*upper[~is_resolved].T, "v", color=line.get_color(), markersize=4)
    ax.set(
        xscale="log",
        yscale="log",
        xlim=(least_error, 1.5),
        ylim=(least_error, 1.5),
        xlabel="false alarms",
        ylabel="misses",
    )
    if label is not None:
        ax.legend()
    return ax


def operating_curve(
    curve: "OperatingCurve", figure: str = "decisions", label: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """One `figure` of `plan.operating_curve` against x: "decisions", "mean_time" or "mse". Call it again to compare.

    With several parameters, the axis is the one that differs most among the points.

    Raises:
        InputError: for any other `figure`.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> model, targets = sj.Binomial([0.2, 0.6]), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 5, 4, stop_on="readings")
        >>> ax = sj.plots.operating_curve(plan.operating_curve(jax.random.key(0), np.linspace(0, 1, 11)))
        >>> print(ax.get_xlabel())
        true x
    """
    names = {"decisions": "probability", "mean_time": "mean stopping time", "mse": "MSE"}
    name, ax = names[checks.as_choice("figure", figure, tuple(names))], _axes(ax)
    axis = int(np.ptp(curve.xs.real, axis=0).argmax())
    order, start = np.argsort(curve.xs[:, axis].real), "" if label is None else f"{label}, "
    xs, values, stderrs = (
        x[order] for x in (curve.xs.real, getattr(curve, figure), getattr(curve, f"{figure}_stderr"))
    )
    lines = [f"{start}decides {own}" for own in curve.labels] if figure == "decisions" else [label]
    for line, value, stderr in zip(lines, *(np.atleast_2d(x.T) for x in (values, stderrs)), strict=True):
        ax.errorbar(
            xs[:, axis], value, 2 * stderr if curve.num_trials else None, label=line and _literal(line), **_BARS
        )
    ax.set(xlabel="true x" + f"[{axis}]" * (xs.shape[1] > 1), ylabel=name)
    ax.set_ylim(0, 1.05 * max(ax.dataLim.ymax, 1 if figure == "decisions" else 1e-300))
    if lines[0] and len(lines) <= _MOST_LABELS:
        ax.legend()
    return ax


def time_distribution(study: "Study", label: str | None = None, *, ax: Axes | None = None) -> Axes:
    """P(T <= t) of a `Study` at one alpha, or of a `Replay`, with a line at the mean. Call it again to compare.

    Raises:
        InputError: for a study with several alphas.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, targets = sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 1.0, 20, stop_on="readings")
        >>> ax = sj.plots.time_distribution(plan.simulate(jax.random.key(0), 500))
        >>> print(ax.get_xlabel())
        time t
    """
    if np.ndim(study.time_distribution) != 1:
        raise InputError("The study has several alphas. Simulate one at a time for this plot.")
    ax, shares = _axes(ax), np.cumsum(study.time_distribution)
    last = min(int(np.searchsorted(shares, 0.998) * 1.05) + 2, len(shares))
    name = f"{'' if label is None else _literal(label) + ', '}mean {float(study.mean_time):.4g}"
    (line,) = ax.step(np.arange(last), shares[:last], where="post", label=name)
    ax.axvline(float(study.mean_time), color=line.get_color(), linestyle=":")
    ax.set(xlabel="time t", ylabel="share stopped by t", ylim=(0, 1.02))
    ax.legend(loc="lower right")
    return ax


def choices_over_time(study: "Study", labels: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """For a plan on a menu, the share of trials that measure each option at each step. `labels` names the options.

    The ten options that are used most have a colour each, and the others are grey.

    Raises:
        InputError: if the study is not of a plan on a menu, or unless there is one label for each option.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> key, model = jax.random.key(0), sj.LinearGaussian([0, 2], covs=0)
        >>> plan = sj.plan(key, model, sj.Targets(0.1), sj.Menu([1.0, 2.0], [1, 5]), 4, stop_on="readings")
        >>> ax = sj.plots.choices_over_time(plan.simulate(key, 200), ["weak", "strong"])
        >>> print(ax.get_xlabel())
        time t
    """
    if study.choice_shares is None:
        raise InputError("This study has no choices. Simulate a plan that was made for a Menu.")
    shares = np.asarray(study.choice_shares)
    if labels is not None and len(labels) != shares.shape[1]:
        raise InputError(f"labels has {len(labels)} names, but the menu has {shares.shape[1]} options.")
    ax, shares = _axes(ax), shares[: np.count_nonzero(shares.sum(1) > 0.005)]
    shown = np.sort(np.argsort(-shares.sum(0), kind="stable")[:_MOST_COLOURS])
    bands: list[tuple[str, np.ndarray, str | None]] = [
        (f"option {k}" if labels is None else _literal(labels[k]), shares[:, k], None) for k in shown
    ]
    if len(shown) < shares.shape[1]:
        bands.append(("others", np.delete(shares, shown, 1).sum(1), "0.85"))
    times, bottom = np.arange(1, len(shares) + 1), np.zeros(len(shares))
    for label, heights, colour in bands:
        ax.bar(times, heights, 1, bottom, label=label, color=colour)
        bottom = bottom + heights
    ax.set(xlabel="time t", ylabel="share of trials", xlim=(0.5, len(shares) + 0.5), ylim=(0, 1.02))
    ax.legend(loc="upper right")
    return ax


def stopping_boundary(
    key: Key, plan: "Plan", num_paths: int = 8, *, design: DesignLike = None, ax: Axes | None = None
) -> Axes:
    """Where a plan that stops on the readings goes on, with sample paths coloured by their true hypothesis.

    The shading is the share of simulated runs at each time and log odds that would go on. It is sharp where the log
    odds alone decide. With more than two hypotheses they are those of the likeliest to the next.

    Raises:
        InputError: if the plan does not stop on the readings.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, targets = sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 1.0, 20, stop_on="readings")
        >>> ax = sj.plots.stopping_boundary(jax.random.key(0), plan)
        >>> print(ax.get_xlabel())
        time t
    """
    from sjde_jax.planning.boundaries.traces import traces

    ax, (times, hypotheses, log_odds, stops) = _axes(ax), traces(key, plan, design)
    ends, paths = np.where(stops.any(0), stops.argmax(0), len(times) - 1), np.arange(len(hypotheses))
    low, high = np.quantile(log_odds[ends, paths], [0.1, 0.9])
    is_binary = hypotheses.max() == 1
    edges = np.linspace(min(low, 0) - 0.25 * (high - low) if is_binary else 0, high + 0.25 * (high - low) + 1e-3, 81)
    counts = np.array(
        [
            [np.histogram(row, edges, weights=w)[0] for w in (1.0 - stop, None)]
            for row, stop in zip(log_odds, stops, strict=True)
        ]
    )
    shares = np.where(counts[:, 1] > 0, counts[:, 0] / np.maximum(counts[:, 1], 1), np.nan)
    for row in shares:  # cells that no run reached take their neighbours' values
        seen = np.flatnonzero(np.isfinite(row))
        row[:] = np.interp(np.arange(len(row)), seen, row[seen]) if len(seen) else 0
    middles = (times[1:] + times[:-1]) / 2
    ax.pcolormesh(np.r_[times[0] - 0.5, middles, times[-1] + 0.5], edges, shares.T, cmap="Greys", vmin=0, vmax=4)
    ax.fill([], [], color="0.85", label="goes on")
    for i in range(min(hypotheses.max() + 1, 10)):
        for n, number in enumerate(np.flatnonzero(hypotheses == i)[::4][: -(-num_paths // (hypotheses.max() + 1))]):
            path = (
                np.r_[0, times[: ends[number] + 1]],
                np.r_[0, log_odds[: ends[number] + 1, number]].clip(edges[0], edges[-1]),
            )
            ax.plot(
                *path,
                color=f"C{i}",
                linewidth=1,
                marker="o",
                markersize=4,
                markevery=[-1],
                clip_on=False,
                label=None if n else f"$H_{{{i}}}$ true",
            )
    ax.set(
        xlabel="time t",
        ylabel="log likelihood ratio" if is_binary else "log odds of the likeliest to the next",
        xlim=(0, times[-1] + 0.5),
    )
    ax.legend(loc="upper right")
    return ax


def statistic_with_alarms(result: "Alarms", *, ax: Axes | None = None) -> Axes:
    """The result of `monitor.alarms`. Each alarm is joined to the step at which its change likeliest began.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> monitor = sj.monitor(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), 500, 1.0)
        >>> print(sj.plots.statistic_with_alarms(monitor.alarms(np.r_[np.zeros(50), np.ones(20)])).get_xlabel())
        time t
    """
    ax, (alarms, statistic, threshold) = _axes(ax), result
    # Far below or above the threshold a value says no more, and it would flatten all the others.
    shown = statistic.clip(min(threshold, 0) - 20, threshold + 50)
    ax.plot(np.arange(1, len(shown) + 1), shown, linewidth=0.8, label="statistic")
    ax.axhline(threshold, color="0.4", linestyle="--", label="threshold")
    heights = shown[alarms.time - 1]
    ax.hlines(heights, alarms.change_time, alarms.time, color="C3", label="since the change")
    ax.plot(alarms.time, heights, "o", color="C3", markersize=4, label="alarm")
    ax.set(xlabel="time t", ylabel="log evidence for a change")
    ax.legend()
    return ax


def delay_against_run_length(
    monitors: "Sequence[MonitorStudy]", label: str = "monitor", *, ax: Axes | None = None
) -> Axes:
    """One point for each monitor, or study of one. Call it again on the same Axes to compare models.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model = sj.LinearGaussian([0, 1], covs=0)
        >>> monitors = [sj.monitor(jax.random.key(0), model, steps, 1.0) for steps in (500, 1e6)]
        >>> print(sj.plots.delay_against_run_length(monitors).get_ylabel())
        mean delay
    """
    ax = _axes(ax)
    rows = sorted((one.run_length, one.mean_delay, one.mean_delay_stderr, one.run_length_stderr) for one in monitors)
    lengths, delays, *stderrs = np.array(rows).T
    ax.errorbar(lengths, delays, *2 * np.nan_to_num(stderrs, posinf=0), label=_literal(label), **_BARS)
    ax.set(xlabel="mean steps to a false alarm", ylabel="mean delay", xscale="log")
    ax.legend()
    return ax
