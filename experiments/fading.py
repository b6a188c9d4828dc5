"""Spectrum sensing and channel estimation on fading channels, by a plan that models the fading and one that ignores it.

The channels are Rayleigh, and keep a share of their value from one step to the next, which is their transition.
"""

import common
import numpy as np

import sjde_jax as sj

TRANSITIONS, TARGETS, PILOTS, MAX_TIME = [0.995, 0.99, 0.98, 0.95], sj.Targets([0.01, 0.05], [None, 0.4]), 1.0, 100
RADIO = sj.radio.model(1, is_complex=True)


def main() -> None:
    options, key = common.options_of(common.parser(__doc__, 100_000, 2000))
    (figure, axes), rows = common.panels(3), []
    truths = [sj.Drifting(RADIO, transition) for transition in TRANSITIONS]
    for name, models in (("ignores the fading", [RADIO]), ("models the fading", truths)):
        plans = [sj.plan(key, one, TARGETS, PILOTS, MAX_TIME, stop_on="readings", progress=False) for one in models]
        for transition, plan, truth in zip(TRANSITIONS, plans * len(truths), truths, strict=False):
            row = {"plan": name, "transition": transition, "outcome": plan.outcome}
            if not plan.met:
                print(f"{name}, {transition}: {plan.reason}")
                continue
            study = plan.simulate(key, options.size, truth=truth, progress=False)
            for end in ("", "_stderr"):
                row |= {
                    f"misses{end}": getattr(study, f"error_probs{end}")[1],
                    f"mse{end}": getattr(study, f"mse{end}")[1],
                }
                row[f"mean_time{end}"] = getattr(study, f"mean_time{end}")
            print(*(f"{k} {x}" if isinstance(x, str) else f"{k} {x:.4g}" for k, x in row.items()), sep=", ")
            rows.append(row)
        own = [row for row in rows if row["plan"] == name]
        for ax, field, heading in zip(
            axes, ("misses", "mse", "mean_time"), ("misses", "MSE", "mean time"), strict=True
        ):
            x, values, stderrs = np.array([[row[k] for k in ("transition", field, f"{field}_stderr")] for row in own]).T
            ax.errorbar(x, values, 2 * stderrs, marker="o", markersize=3, capsize=2, label=name)
            ax.set(xlabel="transition", ylabel=heading)
    for ax, bound in zip(axes, (TARGETS.error[1], TARGETS.mse[1]), strict=False):
        ax.axhline(bound, color="0.5", linestyle=":", label="target")
    axes[1].legend()
    common.save(options, "fading", figure, rows)


if __name__ == "__main__":
    main()
