"""`sjde monitor`. Alarms go to standard output, one line each, and all else to standard error."""

import functools
import sys
from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np

import sjde_jax as sj
from sjde_jax._core.arrays import take
from sjde_jax._core.display import as_text
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.files import suffix_of
from sjde_jax._core.types import Key
from sjde_jax.cli import NOT_MET, NOT_STOPPED
from sjde_jax.cli.commands import checked_key, design_of, labels_in, save_figure
from sjde_jax.io.data import Recording, recording_in
from sjde_jax.io.plain import to_json, to_plain
from sjde_jax.io.problem import MONITOR_SETTINGS, Problem
from sjde_jax.models.definition import labels_of
from sjde_jax.models.storage import kind_of
from sjde_jax.sequential.designs import MAX_TIME
from sjde_jax.tables.live import steps_in

_INPUT = "standard input"


def execute(options: Namespace) -> int:
    problem, monitor = _monitor(checked_key(options), options)
    only_saves = options.output and options.data is None
    figures = to_json(to_plain(monitor) | {"met": monitor.met}) if options.json else as_text(monitor._tables())
    if only_saves or not options.json:
        print(figures, file=sys.stdout if only_saves else sys.stderr, flush=True)
    elif not monitor.met:
        warn(f"The monitor did not meet its targets: {monitor.reason}")
    if options.output:
        sj.save(options.output, monitor)
    if only_saves:
        return 0 if monitor.met else NOT_MET
    if options.check:
        return _check(monitor, list(_records(problem, options)), options)
    kept, has_alarm = [], False
    try:
        for results in monitor._follow(_records(problem, options)):
            for step in np.flatnonzero(results.stopped):
                print(_line(take(results, step), problem, options), flush=True)
            has_alarm |= bool(results.stopped.any())
            kept += [results] * bool(options.plot)
    finally:  # a live stream usually ends by an interrupt
        if kept:
            save_figure(options.plot, functools.partial(sj.plots.statistic_with_alarms, monitor._gathered(kept)))
    return 0 if has_alarm else NOT_STOPPED


def _monitor(key: Key, options: Namespace) -> tuple[Problem, sj.Monitor]:
    is_saved = suffix_of(options.problem) == ".json"
    if options.run_length is not None and (is_saved or options.tuned):
        raise InputError("--run-length shapes a new monitor, so it does not go with a saved one.")
    if is_saved:
        model = (monitor := sj.load_monitor(options.problem)).model
        kind = kind_of(getattr(model, "gaussian_model", model)) or "monitor"
        return Problem(kind, model, None, None, None, None, MAX_TIME, None, labels=labels_of(model)), monitor
    problem = sj.read_problem(options.problem)
    if options.tuned:
        return problem, sj.load_monitor(options.tuned, problem.model)
    settings = {name: value for name in MONITOR_SETTINGS if (value := getattr(problem, name)) is not None}
    settings |= {} if options.run_length is None else {"run_length": options.run_length}
    if "run_length" not in settings:
        raise InputError(f"{options.problem} has no run_length. Put it at the top of the file, or pass --run-length.")
    return problem, sj.monitor(key, problem.model, design=design_of(problem), targets=problem.targets, **settings)


def _records(problem: Problem, options: Namespace) -> Iterator[Recording]:
    """A whole file, or each line of standard input."""
    naming = problem._naming(options.columns, options.h_columns)
    if options.data not in (None, "-"):
        ys, Hs = recording_in(options.data, naming, options.decimal, options.header, options.cumulative)
        yield Recording(ys, problem._as_gains(options.data, ys, Hs))
        return
    if options.cumulative:
        raise InputError("--cumulative needs a file. Give each line of standard input its own step's counts.")
    sys.stdin.reconfigure(encoding="utf-8-sig", errors="replace", newline=None)  # type: ignore[union-attr]
    for y, H in steps_in(_INPUT, (line.rstrip("\n") for line in sys.stdin), naming, options.decimal, options.header):
        yield Recording(y[None], problem._as_gains(_INPUT, y[None], None if H is None else H[None]))


def _line(alarm: sj.Alarm, problem: Problem, options: Namespace) -> str:
    time, label = int(alarm.total_time), labels_in(problem)[int(alarm.decision)] if alarm.decision > 0 else None
    start = time - int(alarm.time - alarm.change_time)
    if options.json:
        fields = {"time": time, "change_time": start, "decision": alarm.decision, "estimate": alarm.estimate}
        return to_json(fields | {"log_statistic": alarm.log_statistic, "hypothesis": label})
    if label is None:
        return f"alarm at step {time}: a reading is impossible or too large"
    return f"alarm at step {time}: {label} since step {start}, estimate {' '.join(f'{x:.5g}' for x in alarm.estimate)}"


def _check(monitor: sj.Monitor, records: list[Recording], options: Namespace) -> int:
    ys, Hs = jax.tree.map(lambda *parts: np.concatenate(parts), *records)
    found = monitor.check(ys, Hs)
    least, most = found.run_length_interval
    summary = (
        f"{found.num_alarms:,} false alarms in {found.num_steps:,} steps: a run length of {least:.3g} to {most:.3g}"
    )
    print(to_json(found) if options.json else summary)
    if options.plot:
        save_figure(options.plot, functools.partial(sj.plots.statistic_with_alarms, monitor.alarms(ys, Hs)))
    return 0 if found.holds else NOT_MET
