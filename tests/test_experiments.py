import csv
import itertools
import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.problems import ROOT, assert_within

pytestmark = pytest.mark.example


@pytest.fixture
def quick(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "experiments")
        monkeypatch.setattr(
            sys, "argv", [name, *arguments, "--quick", "--seed", "3", "--output", str(tmp_path / "out")]
        )
        runpy.run_path(str(ROOT / "experiments" / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return list(csv.DictReader((tmp_path / "out" / f"{name}.csv").read_text("utf-8").splitlines()))

    return run


@pytest.mark.filterwarnings("ignore:Under H.*wrong decision cheaper")
@pytest.mark.parametrize("line", ["lqg_sprt --horizon 120", pytest.param("grid_ml", marks=pytest.mark.slow)])
def test_the_papers_figures(line, quick):
    name, rows = line.split()[0], quick(*line.split())
    assert {(row["seed"], row["size"]) for row in rows} == {("3", "256")}
    times = {(row["rule"][:4], row["alpha"]): float(row["mean_time"]) for row in rows}
    assert times["SJDE", "0.8"] < times["SPRT" if name == "lqg_sprt" else "ML, ", "0.8"]


def test_exact_plans_beat_the_published_designs(quick):
    rows = quick("published")
    assert len(rows) == 3
    assert all(float(row["lower_bound"]) <= float(row["mean_time"]) < float(row["published"]) for row in rows)


@pytest.mark.slow
def test_a_plan_for_two_arms_keeps_its_errors_by_the_exact_sums(quick):
    rival, ours = quick("two_arms")
    assert float(ours["worst_false_alarms"]) <= 0.025 and float(ours["power"]) >= 0.8
    assert float(rival["size_if_equal"]) == pytest.approx(763.9, rel=0.01)  # as gsDesign itself expects


def test_the_true_errors_of_simulated_plans_are_those_that_they_claim(quick):
    rows = quick("false_met")
    assert [row["wrongly_met"] for row in rows] == ["False"] * 4
    for row, i in itertools.product(rows, range(2)):
        assert_within(*(float(row[f"{name}{i}"]) for name in ("true_error", "claimed_error", "claimed_stderr")))


@pytest.mark.slow
def test_false_alarms_stay_put_only_if_the_noise_is_taken_as_unknown(quick):
    rows = [row for row in quick("noise_uncertainty") if (row["figure"], row["decibels"]) == ("false alarms", "3")]
    assert [float(row["value"]) > 0.01 + 4 * float(row["stderr"]) for row in rows] == [True, False]


@pytest.mark.slow
def test_only_the_plan_that_models_the_fading_keeps_its_mse(quick):
    rows = [row for row in quick("fading") if row["transition"] == "0.98"]
    assert [float(row["mse"]) > 0.4 + 4 * float(row["mse_stderr"]) for row in rows] == [True, False]


@pytest.mark.slow
def test_choosing_a_band_beats_taking_turns(quick):
    turns, chosen = (float(row["mean_time"]) for row in quick("menus", "--only", "bands"))
    assert chosen < turns


@pytest.mark.slow
def test_a_monitor_is_not_slower_than_its_rivals_for_the_shift_that_it_expects(quick):
    pytest.importorskip("river"), pytest.importorskip("changepoint_online")
    ours, *rivals = [row for row in quick("monitor_rivals") if row["shift"] == "1"][:3]
    assert all(float(ours["delay"]) < float(row["delay"]) + 3 * float(row["delay_stderr"]) for row in rivals)


def test_ssvep_on_simulated_files(quick, tmp_path):
    rng, samples = np.random.default_rng(0), np.arange(800)
    for name in ("a", "b"):
        labels = np.arange(8) % 2
        signals = 0.5 * np.cos(2 * np.pi * np.outer(30 - 10 * labels, samples) / 256).reshape(-1, 1)
        table = np.c_[signals + rng.normal(size=(len(signals), 5)), np.outer(labels + 1, samples == 0).ravel()]
        np.savetxt(tmp_path / f"{name}.csv", table, "%.3f", ",", header="TP9,AF7,AF8,TP10,Right AUX,Marker0")
    rows = quick("ssvep", str(tmp_path))
    assert {row["trials"] for row in rows} == {"16"}
    assert [row["errors"] for row in rows if float(row["seconds"]) == 3] == ["0", "0"]
    assert float(rows[2]["seconds"]) <= float(rows[0]["seconds"]) < 1
