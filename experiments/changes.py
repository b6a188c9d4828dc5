"""Two monitors: one finds a line outage in a grid, and one the fall of the Nile's flow, from statsmodels' copy."""

from pathlib import Path

import common
import jax
import numpy as np
from statsmodels.datasets import nile

import sjde_jax as sj

NOISE, RUN_LENGTH, ERROR, QUIET = 0.1, 10_000, 0.1, 100
SIZES = {"quiet_steps": 10, "max_delay": 60, "memory": 16}  # most outages show at once, and a step is costly
KNOWN_YEARS, NILE_RUN_LENGTH = 20, 200


def main() -> None:
    parser = common.parser(__doc__, 10_000, 1024, "simulated outages")
    parser.add_argument("case", type=Path, help="a .m or .mat file")
    parser.add_argument("--line", default="4-5", help="the line that trips in the figure (default 4-5)")
    options, key = common.options_of(parser)
    (figure, axes), rng = common.panels(3), np.random.default_rng(options.seed)

    grid = common.distinguishable_outages(sj.grid.read_case(options.case), NOISE**2)
    monitor = sj.monitor(key, grid.model, RUN_LENGTH, targets=sj.Targets(ERROR), **SIZES)
    study = monitor.simulate(jax.random.fold_in(key, 1), options.size)
    worst = 1 + study.achieved.error_probs[1:].argmax()
    print(f"{len(grid.hypotheses) - 1} outages. {monitor.outcome}: {monitor.reason}\n{study}")
    print("Delays:", *study.mean_delay_by_hypothesis[1:].round(1))
    print(f"Largest error {study.achieved.error_probs[worst]:.3f} ± {study.achieved.error_probs_stderr[worst]:.3f}")
    parts = []
    for j, steps in ((0, QUIET), (grid.hypotheses.index(options.line), QUIET // 10)):
        x = grid.model.means[j] + grid.model.cov_roots[j] @ rng.normal(size=grid.model.num_params)
        parts.append(
            grid.model.matrices[j] @ x + grid.model.offsets[j] + NOISE * rng.normal(size=(steps, len(grid.meters)))
        )
    found = monitor.alarms(np.concatenate(parts))
    print(f"First alarm at step {found.alarms.time[0]}, for line {grid.hypotheses[found.alarms.decision[0]]}")
    sj.plots.statistic_with_alarms(found, ax=axes[0]).set_title(f"Line {options.line} trips at step {QUIET + 1}")

    years, flows = nile.load().data.to_numpy().T
    level, spread = flows[:KNOWN_YEARS].mean(), flows[:KNOWN_YEARS].std(ddof=1)
    model = sj.LinearGaussian([level, level], [spread**2 / KNOWN_YEARS, (2 * spread) ** 2], spread**2)
    years, flows = years[KNOWN_YEARS:], flows[KNOWN_YEARS:]
    watching = sj.monitor(key, model, NILE_RUN_LENGTH, 1.0, quiet_steps=KNOWN_YEARS)
    alarm = watching.run(flows)
    raised, began = years[alarm.time - 1], years[alarm.change_time - 1]
    print(f"The Nile: alarm in {raised:.0f}, for a change in {began:.0f} from {level:.0f} to {alarm.estimate[0]:.0f}")
    axes[1].plot(years, flows, linewidth=0.8)
    axes[1].plot([years[0], began - 1], [level] * 2, "k", [began, raised], [alarm.estimate[0]] * 2, "C3")
    axes[1].axvline(raised, color="C3", linestyle=":", label="alarm")
    axes[1].set(title="The Nile at Aswan", xlabel="year", ylabel="flow, 1e8 m³")
    axes[1].legend()
    sj.plots.statistic_with_alarms(watching.alarms(flows[: alarm.time]), ax=axes[2]).set_xlabel(
        f"years from {years[0] - 1:.0f}"
    )
    rows = [
        {
            "outage": name,
            "delay": study.mean_delay_by_hypothesis[j],
            "delay_stderr": study.mean_delay_by_hypothesis_stderr[j],
        }
        | {"error": study.achieved.error_probs[j], "error_stderr": study.achieved.error_probs_stderr[j]}
        for j, name in enumerate(grid.hypotheses)
    ]
    common.save(options, "changes", figure, rows[1:])


if __name__ == "__main__":
    main()
