"""What the experiment scripts share: their options, and how they write results."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import sjde_jax as sj


def parser(description: str | None, size: int, quick_size: int, meaning: str = "trials") -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--seed", type=int, default=0)
    result.add_argument("--size", type=int, default=size, help=f"{meaning} (default {size})")
    result.add_argument("--quick", dest="size", action="store_const", const=quick_size, help=f"size {quick_size}")
    result.add_argument("--output", type=Path, default=Path("results"), help="folder (default results)")
    return result


def options_of(parser: argparse.ArgumentParser) -> tuple[Any, jax.Array]:
    options = parser.parse_args()
    return options, jax.random.key(options.seed)


def panels(count: int, columns: int = 4) -> tuple[Figure, Any]:
    """One Axes, or a flat array of them."""
    shape = -(-count // columns), min(count, columns)
    figure, axes = plt.subplots(*shape, figsize=(4.6 * shape[1], 3.8 * shape[0] ** 0.6), layout="constrained")
    return figure, np.ravel(axes) if count > 1 else axes


def distinguishable_outages(network: sj.grid.Network, noise_var: float) -> sj.grid.OutageProblem:
    """Of outages that no meter can tell apart only the first is kept, since no rule could bound all their errors."""
    with warnings.catch_warnings(action="ignore", category=sj.ResultWarning):
        problem = sj.grid.outage_problem(network, noise_var=noise_var)
    twins = {name for group in problem.indistinguishable for name in group[1:]}
    return sj.grid.outage_problem(
        network, lines=[x for x in problem.hypotheses[1:] if x not in twins], noise_var=noise_var
    )


def study_rows(study: sj.Study, **settings: Any) -> list[dict[str, Any]]:
    """One row per alpha, with each figure beside its standard error."""
    rows = []
    for k, alpha in enumerate(study.alpha):
        row = {**settings, "alpha": alpha, "max_time": study.max_time}
        for suffix in ("", "_stderr"):
            row |= {
                name + suffix: getattr(study, name + suffix)[k] for name in ("mean_time", "cost", "truncated_share")
            }
            for name in ("error_probs", "mse"):
                row |= {f"{name}{i}{suffix}": value for i, value in enumerate(getattr(study, name + suffix)[k])}
        rows.append(row)
    return rows


def bars(ax: Any, x: Any, result: Any, name: str, index: Any = ..., **style: Any) -> None:
    """A field of a result, with bars of two standard errors."""
    values, stderrs = (getattr(result, field)[index] for field in (name, name + "_stderr"))
    ax.errorbar(x, values, 2 * stderrs, marker="o", markersize=3, capsize=2, **style)


def save(options: Any, name: str, figure: Figure, rows: list[dict[str, Any]]) -> None:
    settings = {key: str(value) if isinstance(value, Path) else value for key, value in vars(options).items()}
    del settings["output"]
    sj.write_csv(options.output / f"{name}.csv", [row | settings | {"jax": jax.__version__} for row in rows])
    partial = options.output / f".{name}.png"
    figure.savefig(partial, dpi=110)
    print("Saved", partial.replace(options.output / f"{name}.png"), "and its CSV")
