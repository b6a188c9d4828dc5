"""Plots of results, with bars of two standard errors. Each function takes an optional Axes and returns the Axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from sjde_jax._core.errors import InputError
from sjde_jax._core.files import suggestion

if TYPE_CHECKING:
    from sjde_jax.cost.operating_point import Cost, OperatingPoint
    from sjde_jax.io.studies import Sweep
    from sjde_jax.sequential.study import Study

__all__ = ["cost_against_time", "decision_matrix", "stopping_time_against_alpha", "trade_off"]

_BARS: dict[str, Any] = {"marker": "o", "markersize": 3.5, "capsize": 2}
_MOST_LABELS = 24


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _literal(text: Any) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def cost_against_time(
    times: Any, costs: "Cost | Sequence[Cost]", alpha: Any = None, floor: Any = None, *, ax: Axes | None = None
) -> Axes:
    """C_t, from a list of `Cost` or one batched by `vmap`, with lines at alpha and the floor (a `Cost` or number)."""
    ax = _axes(ax)
    values, stderrs = (
        np.array([getattr(cost, name) for cost in costs] if isinstance(costs, Sequence) else getattr(costs, name))
        for name in ("value", "stderr")
    )
    ax.errorbar(times, values, 2 * stderrs, label="$C_t$", **_BARS)
    if alpha is not None:
        ax.axhline(float(alpha), color="C3", linestyle="--", label=rf"$\alpha$ = {float(alpha):.3g}")
    if floor is not None:
        level = float(getattr(floor, "value", floor))
        ax.axhline(level, color="0.4", linestyle=":", label=f"floor = {level:.3g}")
    ax.set(xlabel="time t", ylabel="optimal cost")
    ax.set_ylim(bottom=0)
    ax.legend()
    return ax


def stopping_time_against_alpha(study: "Study", label: str = "SJDE", *, ax: Axes | None = None) -> Axes:
    """The mean stopping time of a study with several alphas. Call it again on the same Axes to compare rules."""
    ax = _axes(ax)
    alpha, mean, stderr = np.atleast_1d(study.alpha, study.mean_time, study.mean_time_stderr)
    order = np.argsort(alpha)
    ax.errorbar(alpha[order], mean[order], 2 * stderr[order], label=_literal(label), **_BARS)
    ax.set(xlabel=r"target cost $\alpha$", ylabel="mean stopping time")
    ax.legend()
    return ax


def decision_matrix(point: "OperatingPoint", labels: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """P_i(d = j) of a `Cost`, of a `Study` at one alpha, or given as an array [J, J]."""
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
