"""Monitors beside river's Page-Hinkley and changepoint_online's FOCuS, at equal run lengths. It needs those packages.

Each detector meets the same streams of unit noise, whose mean moves after 100 steps. The rivals' thresholds are set by
simulation. Every run length is then counted afresh, on one long quiet stream with a restart after each alarm.
"""

import functools
import timeit
from collections.abc import Callable
from typing import Any

import common
import jax
import numpy as np
from changepoint_online import Focus, Gaussian
from river.drift import PageHinkley

import sjde_jax as sj

RUN_LENGTH, QUIET, AFTER, SHIFTS, TIMED = 500, 100, 1000, (0.3, 0.5, 1, 2, 4), 50_000
Alarms = Callable[[list[float], bool], list[int]]  # the times of the first alarm in a stream, or of all


def page_hinkley(mode: str, threshold: float, ys: list[float], only_first: bool) -> list[int]:
    """Its allowance is the best for a unit shift. It learns the quiet mean, which the other detectors are told."""
    detector, times = PageHinkley(delta=0.5, threshold=threshold, alpha=1.0, mode=mode), []
    for time, y in enumerate(ys, 1):
        detector.update(y)
        if detector.drift_detected:
            times.append(time)
            if only_first:
                break
    return times


def focus(side: str, threshold: float, ys: list[float], only_first: bool) -> list[int]:
    detector, times = Focus(Gaussian(loc=0.0), side=side), []
    for time, y in enumerate(ys, 1):
        detector.update(y)
        if detector.statistic() >= threshold:
            times.append(time)
            if only_first:
                break
            detector = Focus(Gaussian(loc=0.0), side=side)
    return times


def at_the_run_length(rival: Callable[..., list[int]], quiet: list[float]) -> Alarms:
    """The log of the run length rises about as fast as the threshold does, so each step takes most of the gap away."""
    threshold = 6.0
    for share in (8, 4, 1, 1):
        part = quiet[: len(quiet) // share]
        threshold += np.log(RUN_LENGTH * max(len(rival(threshold, part, False)), 1) / len(part))
    return functools.partial(rival, threshold)


def per_second(work: Callable[[], Any], readings: int) -> float:
    work()
    return readings / min(timeit.repeat(work, number=1, repeat=5))


def speeds_of(monitor: sj.Monitor, ys: np.ndarray) -> dict[str, float]:
    init, step = monitor.stream(restart=True)

    def scanned(ys: jax.Array) -> jax.Array:
        return jax.lax.scan(step, init(), ys)[1].stopped

    def looped() -> None:
        state = init()
        for y in ys[:1000]:
            state, alarm = step(state, y)
            bool(alarm.stopped)

    one, many, batch = jax.jit(scanned), jax.jit(jax.vmap(scanned)), np.resize(ys, (1000, 1000))
    return {
        "per_second": per_second(lambda: one(ys).block_until_ready(), len(ys)),
        "per_second_in_a_batch": per_second(lambda: many(batch).block_until_ready(), batch.size),
        "per_second_in_a_loop": per_second(looped, 1000),
    }


def main() -> None:
    options, key = common.options_of(common.parser(__doc__, 2000, 50, "false alarms, and changes of each size"))
    rng, (figure, axes), rows = np.random.default_rng(options.seed), common.panels(2), []
    tuning, quiet = rng.normal(size=(2, options.size * RUN_LENGTH))
    noise = rng.normal(size=(options.size, QUIET + AFTER))
    settings = {
        "a shift of 1": (sj.LinearGaussian([0, 1], 0), "up", "right"),
        "about 1, either way": (sj.LinearGaussian([0, 1, -1], [0, 0.09, 0.09]), "both", "both"),
    }
    for ax, (expected, (model, mode, side)) in zip(axes, settings.items(), strict=True):
        monitor = sj.monitor(key, model, RUN_LENGTH, 1.0, progress=False)
        rivals = {"Page-Hinkley": functools.partial(page_hinkley, mode), "FOCuS": functools.partial(focus, side)}
        for name in ("monitor", *rivals):
            streams = (noise + shift * (np.arange(QUIET + AFTER) >= QUIET) for shift in SHIFTS)
            if name == "monitor":
                false_times, speeds = monitor.alarms(quiet).alarms.time, speeds_of(monitor, quiet[:TIMED])
                times = [np.asarray(jax.jit(jax.vmap(monitor.run))(ys).time) for ys in streams]
            else:
                alarms, timed = at_the_run_length(rivals[name], tuning.tolist()), quiet[:TIMED].tolist()
                false_times = alarms(quiet.tolist(), False)
                speeds = {"per_second": per_second(functools.partial(alarms, timed, False), len(timed))}
                times = [np.array([(*alarms(y.tolist(), True), len(y))[0] for y in ys]) for ys in streams]
            gaps, late = np.diff(false_times, prepend=0), [x[x > QUIET] - QUIET for x in times]
            (length, *delays), (spread, *stderrs) = np.array(
                [(x.mean(), x.std() / len(x) ** 0.5) for x in (gaps, *late)]
            ).T
            row = {"expected": expected, "detector": name, "run_length": length, "run_length_stderr": spread} | speeds
            print(*(x if isinstance(x, str) else f"{k} {x:.3g}" for k, x in row.items()), sep=", ")
            print("  delays:", *(f"{x:.2f} ± {error:.2f}" for x, error in zip(delays, stderrs, strict=True)), sep="  ")
            rows += [
                row | {"shift": x, "delay": y, "delay_stderr": z}
                for x, y, z in zip(SHIFTS, delays, stderrs, strict=True)
            ]
            ax.errorbar(SHIFTS, delays, 2 * np.array(stderrs), marker="o", markersize=3, capsize=2, label=name)
        ax.set(title=f"Expecting {expected}", xlabel="true shift", ylabel="mean delay", yscale="log")
        ax.legend()
    common.save(options, "monitor_rivals", figure, rows)


if __name__ == "__main__":
    main()
