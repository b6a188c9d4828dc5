"""How the `sjde` command's flags, JSON and exit codes are recorded."""

import contextlib
import io
import json
import re
import warnings
from pathlib import Path

import numpy as np

from sjde_jax.cli import main

COMMANDS = ("example", "tune", "simulate", "run", "fit", "replay")
_POINTS = (
    '[model]\nkind = "linear"\nmeans = [0, 1]\ncovs = 0\n[design]\nkind = "fixed"\nH = 1\n[targets]\nerror = 0.1\n'
)
_COUNTS = (
    'stop_on = "readings"\nlooks = [13, 43]\n[model]\nkind = "binomial"\npriors = [0.2, 0.4]\n[targets]\nerror = 0.2\n'
)
# In order, since some read what others saved.
LINES = (
    "tune points.toml -o plan.json",
    "tune points.toml --time 2",
    "tune counts.toml --curve 0.2 0.3",
    "tune missing.toml",
    "simulate points.toml --tuned plan.json --trials 64",
    "run points.toml long.csv --tuned plan.json",
    "run points.toml short.csv --tuned plan.json",
    "fit trials.csv",
    "replay plan.json trials.csv",
    "replay plan.json trials.csv --calibrate 0.8",
)


def _called(arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings(action="ignore"):
        try:
            code = main(arguments)
        except SystemExit as stop:
            code = stop.code
    return code, output.getvalue()


def _fields(content, prefix=""):
    content = content[0] if isinstance(content, list) and content else content
    names = content if isinstance(content, dict) else ()
    return [path for name in names for path in (prefix + name, *_fields(content[name], f"{prefix}{name}."))]


def flags():
    return {name: sorted(set(re.findall(r"(?<= )--?[a-z][\w-]*", _called([name, "--help"])[1]))) for name in COMMANDS}


def outcomes():
    """The exit code and the JSON's fields for each line. It writes its files into the working directory."""
    trial = np.repeat(np.arange(200), 20)
    rows = np.c_[trial, trial % 2, trial % 2 + np.random.RandomState(0).normal(size=len(trial))]
    np.savetxt("trials.csv", rows, "%g", ",", header="trial,label,y", comments="")
    texts = {"points.toml": _POINTS, "counts.toml": _COUNTS, "long.csv": "y\n" + "0.9\n" * 20, "short.csv": "y\n0.9\n"}
    for name, text in texts.items():
        Path(name).write_text(text, "utf-8")
    found = {line: _called([*line.split(), "--json"]) for line in LINES}
    return {line: [code, _fields(json.loads(text or "null"))] for line, (code, text) in found.items()}
