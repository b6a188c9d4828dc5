"""Records what the package does now, for a release: python -m tests.released.record FOLDER

A plan that the folder already holds is kept, since a released file must never change.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import sjde_jax as sj
from tests.released import cases, command

# These differ from the others in their size alone.
LEFT_OUT = ("long", "many_looks", "eighteen")
RECORDS = 12
MONITORS = {
    "shift": (sj.LinearGaussian([0, 1], 0), 500, 1.0),
    "either_way": (sj.LinearGaussian([0, 1, -1], [0, 0.09, 0.09]), 500, 1.0),
    "counts": (sj.Poisson([3, ("gamma", 20, 4)]), 100, 1, sj.Targets(mse=[None, 0.7])),
}


def write(path, content):
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(content.items())]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def planned(name):
    *arguments, options = cases.PLANS[name]
    plan = sj.plan(cases.KEY, *arguments, **options)
    if not name.startswith("calibrated"):
        return plan
    ys = [
        ys + 0.7 * np.random.RandomState(k).normal(size=ys.shape) for k, (ys, _) in enumerate(cases.records(name, 800))
    ]
    return sj.calibrate(cases.KEY, plan, ys, None, np.arange(800) % 2)


def record_monitors(folder):
    runs, rng, is_changed = {}, np.random.RandomState(0), np.arange(120) % 60 > 40
    for name, arguments in MONITORS.items():
        if not (path := folder / "monitors" / f"{name}.json").exists():
            sj.save(path, sj.monitor(cases.KEY, *arguments))
        ys = rng.poisson(3 + 2 * is_changed) if name == "counts" else rng.normal(1.2 * is_changed).round(2)
        found = sj.load_monitor(path).alarms(ys).alarms
        runs[name] = {"ys": ys.tolist(), "alarms": np.array([found.time, found.change_time, found.decision]).tolist()}
    write(folder / "monitor_runs.json", runs)


def record(folder):
    record_monitors(folder)
    runs = {}
    for name in (name for name in cases.PLANS if name not in LEFT_OUT):
        if not (path := folder / "plans" / f"{name}.json").exists():
            sj.save(path, planned(name))
        runs[name] = cases.actions(sj.load_tuned(path, cases.PLANS[name][0]), name, RECORDS)
    write(folder / "plan_runs.json", runs)
    write(folder / "exact_figures.json", cases.exact_figures(sj.load_tuned(folder / "plans" / "binomial.json")))
    write(folder / "interface.json", cases.interface())
    write(folder / "flags.json", command.flags())
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        write(folder / "outcomes.json", command.outcomes())
    sj.sweep(cases.KEY, cases.drawn_sweep_problem, cases.DRAWN_GRID, folder / "sweep")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
