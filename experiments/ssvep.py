"""Which of two flickering patterns is a person watching? Each file of EEG is left out in turn.

FOLDER holds muse-lsl's SSVEP recordings: CSV at 256 Hz, in which Marker0 starts a trial, 1 for 30 Hz and 2 for 20 Hz.
The model reads electrode POz (Right AUX). Its x is the response at 30, 20 and 40 Hz, the mains hum and an offset.
A second model leaves the noise level, the hum and the offset unknown. --gain changes each trial's gain at random.
--dynamics compares, at 5% errors, models with correlated noise and with drift. Their step is one sample.
"""

import itertools
import warnings
from pathlib import Path
from typing import Any

import common
import numpy as np
from scipy.stats import binomtest

import sjde_jax as sj

RATE, START, END, BLOCK = 256, 64, 768, 32  # in samples from the marker; a step is one block
CHANNELS, FLICKERS, MAINS = ["TP9", "AF7", "AF8", "TP10", "Right AUX"], [[30], [20, 40]], 60
WINDOWS, ERRORS = [2, 3, 4, 6, 8, 10, 14, 22], [0.1, 0.05, 0.02]  # in steps; and the plans' targets


def waves(frequencies: Any, samples: int = END - START) -> np.ndarray:
    phases = 2 * np.pi * np.outer(START + np.arange(samples), frequencies) / RATE
    return np.c_[np.cos(phases), np.sin(phases)]


DESIGN = np.c_[waves([*FLICKERS[0], *FLICKERS[1], MAINS]), np.ones(END - START)].reshape(-1, BLOCK, 9)
ORDER = 4  # of the noise
NUISANCE = [3, 7, 8]  # the hum and the offset


def read_trials(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """[trial, sample, channel], and the labels. A last trial that is cut short is left out."""
    with warnings.catch_warnings(action="ignore", category=sj.ResultWarning):  # the timestamps jitter
        table = sj.read_data(path, columns=[*CHANNELS, "Marker0"]).ys
    starts = np.flatnonzero(table[: max(len(table) - END + 1, 0), -1])
    return table[starts[:, None] + np.arange(START, END), :-1], table[starts, -1].astype(int) - 1


def canonical_correlation(window: np.ndarray) -> int:
    """The flicker whose waves correlate best with any mix of the channels, once hum and drift are taken out."""
    nuisance = np.c_[waves([MAINS], len(window)), np.vander(np.arange(len(window)), 2)]

    def basis(columns: np.ndarray) -> np.ndarray:
        return np.linalg.qr(columns - nuisance @ np.linalg.lstsq(nuisance, columns)[0])[0]

    return int(np.argmax([np.linalg.norm(basis(window).T @ basis(waves(f, len(window))), 2) for f in FLICKERS]))


def row(method: str, steps: Any, wrong: np.ndarray, **more: Any) -> dict[str, Any]:
    seconds = (START + BLOCK * np.broadcast_to(steps, len(wrong))) / RATE
    low, high = binomtest(int(wrong.sum()), len(wrong)).proportion_ci()
    times = {"seconds": seconds.mean(), "seconds_stderr": seconds.std(ddof=1) / len(wrong) ** 0.5}
    return {
        "method": method,
        **times,
        "errors": int(wrong.sum()),
        "trials": len(wrong),
        "low": low,
        "high": high,
        **more,
    }


def with_dynamics(key: Any, ys: np.ndarray, labels: np.ndarray, origins: np.ndarray, **how: Any) -> dict[str, Any]:
    ys, Hs, looks = ys.reshape(len(ys), -1, 1), DESIGN.reshape(-1, 1, 9), range(BLOCK, END - START + 1, BLOCK)
    plans, replays = [], []
    for k in np.unique(origins):
        model = sj.fit(ys[origins != k], Hs, labels[origins != k], verbose=False, **how)
        plans.append(sj.plan(key, model, sj.Targets(0.05), Hs, stop_on="readings", looks=looks, progress=False))
        replays.append(sj.replay(plans[-1], ys[origins == k], Hs, labels[origins == k]))
        print(how, "transition", model.transition, replays[-1].contradictions, flush=True)
    samples, decisions = (np.concatenate([getattr(x, name) for x in replays]) for name in ("times", "decisions"))
    predicted = (START + np.mean([plan.mean_time for plan in plans])) / RATE
    more = {"target": 0.05, "predicted_seconds": predicted, "plans_met": sum(plan.met for plan in plans)}
    return row(f"AR({ORDER}) noise" + ", drift" * how["drift"], samples / BLOCK, decisions != labels, **more)


def main() -> None:
    parser = common.parser(__doc__, len(ERRORS), 1, "error targets to try")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--gain", type=float, default=1.0, help="the largest factor on a trial, up or down (default 1)")
    parser.add_argument("--dynamics", action="store_true", help="add those models, which takes some minutes")
    options, key = common.options_of(parser)
    try:
        files = [read_trials(path) for path in sorted(options.folder.glob("*.csv"))]
    except sj.InputError as error:
        raise SystemExit(str(error)) from error
    if len(files) < 2:
        raise SystemExit(f"{options.folder} must hold two CSV files or more, so that one can be left out.")
    trials, labels = map(np.concatenate, zip(*files, strict=True))
    trials = trials * options.gain ** np.random.default_rng(options.seed).uniform(-1, 1, (len(trials), 1, 1))
    origins, ys = (
        np.repeat(range(len(files)), [len(x) for x, _ in files]),
        trials[..., -1].reshape(len(trials), -1, BLOCK),
    )
    rows = []
    with warnings.catch_warnings(action="ignore", category=sj.ResultWarning):  # the last replay is printed instead
        known, unknown = (
            [sj.fit(ys[origins != k], DESIGN, labels[origins != k], verbose=False, **how) for k in range(len(files))]
            for how in ({}, {"nuisance": NUISANCE})
        )
        methods = [
            ("stop on the design", "design", known),
            ("on the readings, unknown noise", "readings", unknown),
            ("stop on the readings", "readings", known),
        ]
        for (name, stop_on, models), error in itertools.product(methods, ERRORS[: options.size]):
            plans = [
                sj.plan(key, model, sj.Targets(error), DESIGN, stop_on=stop_on, progress=False) for model in models
            ]
            replays = [sj.replay(plan, ys[origins == k], DESIGN, labels[origins == k]) for k, plan in enumerate(plans)]
            steps, decisions = (np.concatenate([getattr(x, name) for x in replays]) for name in ("times", "decisions"))
            predicted = (START + BLOCK * np.mean([plan.mean_time for plan in plans])) / RATE
            more = {"target": error, "predicted_seconds": predicted, "plans_met": sum(plan.met for plan in plans)}
            rows.append(row(name, steps, decisions != labels, **more))
        for drift in (False, True) if options.dynamics else ():
            rows.append(with_dynamics(key, ys, labels, origins, ar=ORDER, drift=drift))
    for name, channels in (("CCA, POz", np.s_[-1:]), ("CCA, five channels", np.s_[:])):
        for steps in WINDOWS:
            decisions = [canonical_correlation(trial[: steps * BLOCK, channels]) for trial in trials]
            rows.append(row(name, steps, decisions != labels))
    print(
        replays[-1],
        *(", ".join(f"{k} {x:.3g}" if isinstance(x, float) else f"{k} {x}" for k, x in r.items()) for r in rows),
        sep="\n",
    )

    figure, ax = common.panels(1)
    for method in dict.fromkeys(r["method"] for r in rows):
        seconds, errors, low, high = np.array(
            [[r[k] for k in ("seconds", "errors", "low", "high")] for r in rows if r["method"] == method]
        ).T
        rates = errors / len(labels)
        ax.errorbar(seconds, rates, [rates - low, high - rates], marker="o", markersize=4, elinewidth=0.5, label=method)
    ax.set(xlabel="mean seconds from the marker", ylabel="error rate, with its 95% interval")
    ax.legend()
    common.save(options, "ssvep", figure, rows)


if __name__ == "__main__":
    main()
