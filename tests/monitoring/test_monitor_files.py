import io
import json
import subprocess
import sys

import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.cli import main
from tests.problems import ROOT, assert_same_tree

pytestmark = pytest.mark.compile_bound
STORED = ROOT / "tests" / "released" / "v5" / "monitors"
RUNS = json.loads((STORED.parent / "monitor_runs.json").read_text("utf-8"))
YS = RUNS["shift"]["ys"]


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_monitor_raises_its_alarms_where_it_did(name, tmp_path):
    monitor = sj.load_monitor(STORED / f"{name}.json")
    found = monitor.alarms(RUNS[name]["ys"]).alarms
    assert [found.time.tolist(), found.change_time.tolist(), found.decision.tolist()] == RUNS[name]["alarms"]
    sj.save(tmp_path / "again.json", monitor)
    assert_same_tree(sj.load_monitor(tmp_path / "again.json")._rule, monitor._rule)


def test_every_blank_or_mistyped_field_is_refused(tmp_path):
    content, path = json.loads((STORED / "either_way.json").read_text("utf-8")), tmp_path / "bad.json"
    del content["checksum"]
    for part in (content, content["procedure"]):
        for name, value in part.items():
            for bad in ["x", None][: 1 + (name not in ("nodes", "H", "example_H"))][name == "reason" :]:
                part[name] = bad
                path.write_text(json.dumps(content), "utf-8")
                with pytest.raises(sj.InputError):
                    sj.load_monitor(path)
            part[name] = value


def test_the_wrong_loader_or_model_is_named():
    with pytest.raises(sj.InputError, match="load_monitor"):
        sj.load_tuned(STORED / "shift.json")
    with pytest.raises(sj.InputError, match="another model"):
        sj.load_monitor(STORED / "shift.json", sj.LinearGaussian([0, 2], 0))


@pytest.fixture
def alarms_of(capsys, monkeypatch):
    def call(*arguments, text=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        code, (out, err) = main(["monitor", *map(str, arguments), "--json"]), capsys.readouterr()
        return code, [json.loads(line) for line in out.splitlines()], err

    return call


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{y}\n" for y in YS),
        "\ufeffRun 3\r\n# a remark\r\nt,y,note\r\ns,V,\r\n" + "".join(f"{t},{y},ok\r\n\r\n" for t, y in enumerate(YS)),
        "time;Y;h\n" + "".join(f"2026-01-01;{y};1\n".replace(".", ",") for y in YS),
    ],
    ids=["bare", "titled", "decimal commas"],
)
def test_a_file_and_standard_input_give_the_same_alarms(text, alarms_of, tmp_path):
    (tmp_path / "d.csv").write_bytes(text.encode())
    code, lines, _ = alarms_of(STORED / "shift.json", text=text)
    assert (code, [line["time"] for line in lines]) == (0, RUNS["shift"]["alarms"][0])
    assert alarms_of(STORED / "shift.json", tmp_path / "d.csv")[1] == lines


def test_a_bad_line_loses_no_alarm_and_no_figure(alarms_of, tmp_path):
    code, lines, err = alarms_of(STORED / "shift.json", "--plot", tmp_path / "a.png", text="y\n0\nNA\n9\nnine\n")
    assert (code, lines[0]["time"], "line 5" in err, (tmp_path / "a.png").exists()) == (2, 3, True, True)
    assert alarms_of(STORED / "shift.json", text="0\n")[:2] == (4, [])


@pytest.mark.compile_bound(False)
@pytest.mark.filterwarnings("default::sjde_jax.ResultWarning")
def test_a_problem_file_sets_up_a_monitor(alarms_of, tmp_path):
    problem, saved = tmp_path / "p.toml", tmp_path / "m.json"
    problem.write_text('run_length = 200\nlabels = ["ok", "low"]\n[model]\nkind = "poisson"\npriors = [3, 1]', "utf-8")
    code, (figures,), _ = alarms_of(problem, "-o", saved)
    assert (code, figures["met"], round(figures["run_length"], -2)) == (0, True, 200)
    assert alarms_of(problem, "--tuned", saved, text="3\n0\n0\n0\n")[1][0]["hypothesis"] == "low"
    text = "\n".join(map(str, np.random.default_rng(0).poisson(2, 600)))
    assert alarms_of(saved, "--check", text=text)[0] == 3


@pytest.mark.example
def test_an_alarm_is_printed_while_the_input_is_open():
    command = [sys.executable, "-m", "sjde_jax.cli", "monitor", str(STORED / "shift.json"), "--no-cache"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT) as process:
        print("0\n9", file=process.stdin, flush=True)
        assert process.stdout.readline().startswith("alarm at step 2: H1 since step 2")
