import csv
import json
import re
import subprocess
import sys

import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.cli import main
from sjde_jax.io.examples import example_text
from tests.problems import ROOT

pytestmark = pytest.mark.compile_bound
POINTS = """
[model]
kind = "independent"
means = [-0.5, 0.5]
variances = 0
[design]
kind = "fixed"
H = 1
[targets]
error = [0.1, 0.05]
"""


@pytest.fixture
def sjde(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        code = main(line.split())
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in line and out else out + err

    return call


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "sjde_jax.cli", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT, timeout=60)
    assert "simulate" in finished.stdout
    assert " jax\n" not in finished.stderr


def test_what_tune_saves_run_and_simulate_accept(sjde, tmp_path):
    (tmp_path / "p.toml").write_text(POINTS, encoding="utf-16")
    (tmp_path / "long.csv").write_text("y\n" + "0.7\n" * 20, "utf-8")
    (tmp_path / "short.csv").write_text("y\n0.7\n", "utf-8")
    code, text = sjde("tune p.toml -o tuned.json")
    assert (code, text.split(":")[0]) == (0, "met")
    code, study = sjde("simulate p.toml --tuned tuned.json --json --trials 500 --plot study.png")
    assert (code, study["mean_time"]) == (0, 9)  # (1.2816 + 1.6449)² = 8.6
    code, result = sjde("run p.toml long.csv --tuned tuned.json --json --plot")
    assert (code, result["time"], result["decision"], result["status"]) == (0, 9, 1, "stopped")
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("study.png", "sjde_run.png"))
    code, text = sjde("run p.toml short.csv --tuned tuned.json")
    assert (code, text[:14]) == (4, "the data ended")
    code, text = sjde("tune p.toml --time 4")
    assert (code, text.split(":")[0]) == (3, "impossible")
    assert "mean_time        9\n" in sjde("simulate p.toml --tuned tuned.json --trials 500")[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("noise_var", "noise_vra", "[model]: the key 'noise_vra' is not known here. Did you mean 'noise_var'?"),
        ("[weights]", "[Weights]", "Did you mean 'weights'?"),
        ("rows = 1", "alpha = 1", "Move it above the first section"),
        ('"linear"', '"liner"', "Did you mean 'linear'?"),
        ("covs = [0.5, 0.5]", "", "the key 'covs' is missing"),
        ("covs = [0.5, 0.5]", 'covs = "big"', "covs must hold numbers"),
        ("a = [0.5, 0.5]", "a = [0.5, 0.5", "not valid TOML"),
        ("format_version = 1", "format_version = 2", "must be the number 1"),
        ("max_time = 1000", "max_time = 1e12", "out of range"),
        ("alpha = 0.3", "", "There is no alpha"),
    ],
)
def test_a_mistake_gives_one_message(sjde, tmp_path, old, new, message):
    (tmp_path / "p.toml").write_text(sjde("example lqg")[1].replace(old, new), "utf-8")
    code, text = sjde("simulate p.toml")
    assert (code, text.count("\n")) == (2, 1)
    assert message in text


def test_packaged_examples_read_their_own_kind_of_data(tmp_path):
    (tmp_path / "radio.csv").write_text("y1,y2,y3,y4,h1,h2\n1,2,3,4,5,6", "utf-8")
    assert sj.read_problem("radio").read_data(tmp_path / "radio.csv").Hs.tolist() == [[5, 5, 6, 6]]
    (tmp_path / "grid.csv").write_text("P1,P2,P3,P4,P1-2,P2-3,P3-4,P4-1\n0,2,4,6,1,3,5,7", "utf-8")
    assert sj.read_problem("grid4").read_data(tmp_path / "grid.csv").ys.tolist() == [list(range(8))]
    (tmp_path / "p.toml").write_text(example_text("lqg").replace("[[1.0,", '[["1+2i",'), "utf-8")
    np.testing.assert_array_equal(sj.read_problem(tmp_path / "p.toml").model.means[0], [1 + 2j, 1, 1])


def test_stopping_on_the_readings_from_flags_and_from_the_file(sjde, tmp_path):
    (tmp_path / "p.toml").write_text(POINTS, "utf-8")
    (tmp_path / "q.toml").write_text('stop_on = "readings"\nlooks = [2, 4, 8, 16]\n' + POINTS, "utf-8")
    (tmp_path / "data.csv").write_text("left,right\n" + "2,-2\n" * 20, "utf-8")
    code, plan = sjde("tune p.toml --stop-on readings --looks 2 4 8 16 --time-weights 1 3 -o plan.json --json")
    assert (code, plan["stop_on"], plan["time_weights"]) == (0, "readings", [0.25, 0.75])
    study = sjde("simulate p.toml --tuned plan.json --json")[1]
    assert abs(study["mean_time"] - plan["mean_time"]) < 5 * study["mean_time_stderr"] < 9 - plan["mean_time"]
    for line, decision in (
        ("p.toml data.csv --tuned plan.json --columns left", 1),
        ("q.toml data.csv --columns right", 0),
    ):
        code, result = sjde(f"run {line} --json")
        assert (code, result["time"], result["decision"]) == (0, 2, decision)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("header", ["y1,y2,h1,h2", "y1,y2,h1_1,h2_1", "left,right,h1,h2"])
def test_replay_and_run_take_what_fit_took(sjde, tmp_path, header):
    rng, trial = np.random.default_rng(0), np.repeat(np.arange(40), 12)
    rows = np.c_[trial, trial % 2, trial[:, None] % 2 * [1, 2] + rng.normal(size=(480, 2)), np.tile([1, 2], (480, 1))]
    rows[5, [2, 4]], rows[:12, 1] = np.nan, np.nan
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=f"trial,label,{header}", comments="")
    np.savetxt(tmp_path / "b.csv", rows[12:14, 2:], delimiter=",", header=header, comments="")
    code, fitted = sjde("fit a.csv -o p.toml --error 0.2 --json")
    assert (code, fitted["counts"]) == (0, {f"{j:.18e}": 19 + j for j in (0, 1)})
    assert fitted["left_out"] == ["1 trial labelled 'nan'"]
    code, replayed = sjde("replay p.toml a.csv --stop-on design --json")
    assert (code, len(replayed["trials"]), replayed["contradictions"]) == (0, 39, [])
    problem = sj.read_problem(tmp_path / "p.toml")
    np.testing.assert_equal(problem.read_data(tmp_path / "b.csv").Hs[0], np.asarray(problem.design))


def test_from_a_table_of_trials_to_a_calibrated_plan(sjde, tmp_path):
    rng, labels = np.random.default_rng(0), ["rest", '=1+"move"']
    for name in ("first", "second"):
        rows = [
            {"trial": f"s{k}", "label": labels[k % 2], "t": t, "y": k % 2 + rng.normal()}
            for k in range(300)
            for t in range(30)
        ]
        with (tmp_path / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    assert sjde("fit first.csv -o p.toml --error 0.1")[0] == 0
    problem = sj.read_problem(tmp_path / "p.toml")
    assert problem.labels == tuple(sorted(labels))
    np.testing.assert_allclose(problem.model.means[:, 0], [1, 0], atol=4.5 / 4500**0.5)
    code, replayed = sjde("replay p.toml second.csv --json --plot")
    assert (code, len(replayed["times"]), replayed["contradictions"]) == (0, 300, [])
    assert sjde("replay p.toml second.csv --calibrate 0.9 -o plan.json")[0] == 0
    code, text = sjde("replay plan.json first.csv")
    assert code == 0
    assert all(word in text for word in ("rest", "predicted", "95%"))
    code, text = sjde("fit first.csv --label-column lable")
    assert (code, "Did you mean 'label'?" in text) == (2, True)


def test_a_kind_may_be_written_in_capitals(tmp_path):
    (tmp_path / "p.toml").write_text(POINTS.replace("independent", "INDEPENDENT").replace("fixed", "Fixed"), "utf-8")
    assert sj.read_problem(tmp_path / "p.toml").kind == "independent"


def test_a_count_problem_shows_its_table_and_its_curve(sjde, tmp_path):
    problem = 'stop_on = "readings"\nlooks = [13, 43]\n[model]\nkind = "binomial"\npriors = [0.2, 0.4]\n'
    (tmp_path / "p.toml").write_text(problem + "[targets]\nerror = [0.05, 0.2]\n", "utf-8")
    (tmp_path / "data.csv").write_text("y\n1\n2\n", "utf-8")
    code, text = sjde("tune p.toml --time-weights 1 0 -o plan.json")
    assert code == 0
    assert re.search(r"\n13 +≤ 3 +≥ 8\n43 +≤ 12 +≥ 13\n.*At fixed true values", text, re.DOTALL)
    plan = sjde("tune p.toml --curve 0.2 0.3 --plot curve.png --json")[1]
    assert plan["operating_curve"]["decisions"][0][1] == pytest.approx(plan["achieved"]["error_probs"][0], rel=1e-5)
    assert {stop["time"] for stop in plan["boundary"]["stops"]} == {13, 43}
    code, text = sjde("run p.toml data.csv --tuned plan.json")
    assert (code, "cannot happen in 1 trial" in text) == (2, True)


def test_fit_writes_a_problem_for_counts(sjde, tmp_path):
    trial = np.repeat(np.arange(60), 20)
    rows = np.c_[trial, trial % 2, np.random.default_rng(0).poisson(2 + 2 * (trial % 2)), np.full(len(trial), 2)]
    np.savetxt(tmp_path / "a.csv", rows, "%d", ",", header="trial,label,y,h", comments="")
    assert sjde("fit a.csv --family poisson -o p.toml")[0] == 0
    problem = sj.read_problem(tmp_path / "p.toml")
    assert (type(problem.model), problem.design) == (sj.Poisson, 2)
    np.testing.assert_allclose(problem.model.means[:, 0], [1, 2], atol=4.5 * (2 / 1200) ** 0.5)


def test_unknown_noise_from_a_table_to_a_run(sjde, tmp_path):
    rng, trial = np.random.default_rng(0), np.repeat(np.arange(80), 20)
    ys = 10.0 ** (trial % 5)[:, None] * (30 + np.c_[0 * trial, 2 * (trial % 2)] + rng.normal(size=(1600, 2)))
    rows, header = np.c_[trial, trial % 2, ys, np.tile([1, 0, 1, 1], (1600, 1))], "y1,y2,h1_1,h1_2,h2_1,h2_2"
    np.savetxt(tmp_path / "a.csv", rows, "%g", ",", header=f"trial,label,{header}", comments="")
    np.savetxt(tmp_path / "b.csv", rows[60:80, 2:], "%g", ",", header=header, comments="")
    assert sjde("fit a.csv --nuisance 0 -o p.toml")[0] == 0
    assert sj.read_problem(tmp_path / "p.toml").model.nuisance == (0,)
    assert sjde("tune p.toml -o plan.json")[0] == 0
    code, result = sjde("run p.toml b.csv --tuned plan.json --json")
    assert (code, result["decision"]) == (0, 1)
    assert result["raw_estimate"][0] == pytest.approx(30_000, rel=0.1)
    assert "noise_level" in sjde("run p.toml b.csv --tuned plan.json")[1]
    assert sjde("replay plan.json a.csv --json")[1]["contradictions"] == []
