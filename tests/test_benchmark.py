"""The benchmark's command, with jobs that go wrong. CI runs the real ones."""

import csv
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys

import jax
import pytest

import sjde_jax as sj
from sjde_jax.benchmark import main_job
from sjde_jax.benchmark.race import problem_of
from sjde_jax.benchmark.rivals import Binary, sobol_cost
from tests.problems import KEY, ROOT, assert_within, stored_plan

JOBS = """
import os, time
def gradient(scale): os._exit(9)
def tune(scale):
    return TimedJob(lambda: 1, lambda x: [Check.near("far", x, 2, 0.1), Check.near("near", x, 1.2, 0.1)], {})
def trials(scale): time.sleep(600)
def grid_plan(scale): raise MemoryError("out of it")
"""
# None of these can be imported, as on a machine that has only what the benchmark uses.
ABSENT = ("bs4", "filelock", "matplotlib", "numpyro", "optax", "pandas", "platformdirs")


@pytest.fixture
def start(tmp_path):
    shutil.copytree(ROOT / "sjde_jax", tmp_path / "sjde_jax")
    with (tmp_path / "sjde_jax" / "benchmark" / "main_job.py").open("a", encoding="utf-8") as file:
        file.write(JOBS)
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text("raise ImportError", "utf-8")

    def started(*arguments):
        command = [sys.executable, "-m", "sjde_jax.benchmark", *arguments]
        environment = os.environ | {"PYTHONPATH": "", "JAX_PLATFORMS": "cpu"}
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, encoding="utf-8", start_new_session=True
        )

    return started


def saved(folder):
    return json.loads((folder / "results" / "benchmark.json").read_text("utf-8"))


def test_a_wrong_value_and_a_crash_fail_the_run_and_hide_nothing(start, tmp_path):
    with start("--only", "gradient", "tune") as command:
        early = "".join(itertools.takewhile(lambda line: "second call" not in line, command.stdout))
        so_far, text = saved(tmp_path), early + command.stdout.read()
    report = saved(tmp_path)
    assert (so_far["finished"], so_far["checks"][:2]) == (False, report["checks"][:2])
    assert (command.returncode, report["finished"], report["holds"]) == (1, True, False)
    assert [(check["quantity"], check["holds"]) for check in report["checks"]] == [("far", False), ("near", True)] * 2
    assert [failure["job"] for failure in report["failures"]] == ["gradient"] * 2
    assert all(part in text for part in ("WRONG  far", "code 9", "The device measured is the CPU"))
    rows = list(csv.DictReader((tmp_path / "results" / "benchmark.csv").read_text("utf-8").splitlines()))
    assert {(row["device"], row["format_version"]) for row in rows} == {("cpu", "1")}
    assert {"far", "compiling s", "second call s"} < {row["quantity"] for row in rows}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_a_run_that_is_killed_keeps_what_it_measured(start, tmp_path):
    with start("--only", "tune", "trials") as command:
        assert any("second call" in line for line in command.stdout)
        os.killpg(command.pid, signal.SIGKILL)
    report = saved(tmp_path)
    assert (report["finished"], report["holds"]) == (False, False)
    assert [check["holds"] for check in report["checks"]] == [False, True]


@pytest.mark.slow  # it has to wait
def test_a_job_that_hangs_is_stopped_and_the_next_one_runs(start, tmp_path):
    with start("--only", "trials", "grid_plan", "--minutes", "0.6") as command:
        command.stdout.read()
    causes = [failure["cause"] for failure in saved(tmp_path)["failures"]]
    assert (command.returncode, causes[:2]) == (1, ["stopped after 12 s. Raise --minutes.", "MemoryError: out of it"])


def wrong(job, result):
    return [check.quantity for check in job.checks(result) if not check.record()["holds"]]


@pytest.mark.compile_bound
def test_the_checks_notice_a_small_error_and_a_plan_that_is_not_as_it_says():
    scale = main_job.Scale(False, None)
    job = main_job.tune(scale)
    assert wrong(job, tuned := job.work()) == []
    assert wrong(job, jax.tree.map(lambda x: 1.004 * x, tuned)) == ["scale of the bounds"]
    leaves, structure = jax.tree.flatten(plan := stored_plan("mse"))
    halved = [0.5 * leaf if leaf is plan.targets.mse else leaf for leaf in leaves]
    assert wrong(main_job.readme_plan(scale), jax.tree.unflatten(structure, halved)) == [
        "mean_time, against the least",
        "mse[0], on NumPy's trials",
        "mse[1], on NumPy's trials",
    ]


@pytest.mark.parametrize("tricks", [False, True])
def test_the_benchmarks_rival_estimates_the_same_cost(tricks):
    (value, stderr), cost = sobol_cost(Binary.of_size(3), tricks, 0, 2**14), sj.optimal_cost(KEY, *problem_of(3), 2**14)
    assert_within(value, cost.value, stderr, cost.stderr)
