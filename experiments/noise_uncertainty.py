"""Spectrum sensing when the noise power is not what was planned for, with and without `sj.UnknownNoise`.

The channels keep their strength, so more noise is also a lower SNR.
"""

import common
import numpy as np

import sjde_jax as sj

DECIBELS, TARGETS, PILOTS, MAX_TIME = np.arange(-3, 4), sj.Targets([0.01, 0.1]), np.ones(2), 200


def radio(noise_var: float = 1.0) -> sj.Model:
    return sj.radio.model(1, 0.5, noise_var=noise_var)


def main() -> None:
    options, key = common.options_of(common.parser(__doc__, 100_000, 2000))
    (figure, axes), rows = common.panels(3), []
    for name, model in (("noise taken as known", radio()), ("unknown noise", sj.UnknownNoise(radio()))):
        plan = sj.plan(key, model, TARGETS, PILOTS, MAX_TIME, stop_on="readings", progress=False)
        studies = [plan.simulate(key, options.size, truth=radio(10 ** (dB / 10)), progress=False) for dB in DECIBELS]
        values = np.array([[*study.error_probs, study.mean_time] for study in studies])
        stderrs = np.array([[*study.error_probs_stderr, study.mean_time_stderr] for study in studies])
        headings = "false alarms", "misses", "mean time"
        for ax, heading, value, stderr in zip(axes, headings, values.T, stderrs.T, strict=True):
            ax.errorbar(DECIBELS, value, 2 * stderr, marker="o", markersize=3, capsize=2, label=name)
            ax.set(xlabel="noise power over the planned, dB", ylabel=heading)
            print(f"{name}, {heading}:", *(f"{x:.3g} ± {e:.1g}" for x, e in zip(value, stderr, strict=True)), sep="  ")
            rows += [
                {"plan": name, "figure": heading, "decibels": dB, "value": x, "stderr": e}
                for dB, x, e in zip(DECIBELS, value, stderr, strict=True)
            ]
    for ax, bound in zip(axes, np.asarray(TARGETS.error), strict=False):
        ax.axhline(bound, color="0.5", linestyle=":", label="target")
    axes[0].legend()
    common.save(options, "noise_uncertainty", figure, rows)


if __name__ == "__main__":
    main()
