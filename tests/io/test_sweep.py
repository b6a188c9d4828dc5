import csv
import json

import matplotlib.pyplot as plt
import pytest
from scipy.stats import norm

import sjde_jax as sj
from sjde_jax.io import studies
from tests.problems import KEY, approx

pytestmark = pytest.mark.compile_bound
GRID = {"snr": [1.0, 4.0, 9.0], "label": ["=1+1", "$x$"]}


def problem(snr, label):
    return {"model": sj.IndependentGaussian([0, 1], 0, 1 / snr), "targets": sj.Targets(0.2), "information": 1}


def test_a_killed_sweep_resumes_to_the_same_table(tmp_path, monkeypatch):
    whole = sj.sweep(KEY, problem, GRID, tmp_path / "whole")
    for setting, result in zip(whole.settings, whole.results, strict=True):
        assert result.scale == approx(norm.sf(setting["snr"] ** 0.5 / 2) / 0.2, rel=1e-3)
    saved, save = [], studies.save_tuned

    def save_three_then_die(path, *arguments, **extras):
        saved.append(path.name)
        if len(saved) == 4:
            raise KeyboardInterrupt
        save(path, *arguments, **extras)

    monkeypatch.setattr(studies, "save_tuned", save_three_then_die)
    with pytest.raises(KeyboardInterrupt):
        sj.sweep(KEY, problem, GRID, tmp_path / "killed")
    sj.sweep(KEY, problem, GRID, tmp_path / "killed")
    assert saved[4:] == [f"point_0000{k}.json" for k in (3, 4, 5)]
    text = (tmp_path / "killed" / "table.csv").read_text("utf-8")
    assert text == (tmp_path / "whole" / "table.csv").read_text("utf-8")
    assert next(csv.DictReader(text.splitlines()))["label"] == "'=1+1"
    with pytest.raises(sj.InputError, match="another key, grid or problem"):
        sj.sweep(KEY, lambda **setting: problem(**setting) | {"information": 2}, GRID, tmp_path / "killed")
    ax = sj.plots.trade_off(whole, "snr", "error[0]", by="label")
    assert {text.get_text() for text in ax.get_legend().texts} == {"label = =1+1", r"label = \$x\$", "not met"}
    plt.close("all")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", "not a sjde-tuned file"),
        (json.dumps({"format": "sjde-tuned", "format_version": 2}), "format version 2"),
        (json.dumps({"format": "sjde-tuned", "format_version": 1}), "damaged"),
    ],
)
def test_bad_tuned_files_are_refused(tmp_path, content, message):
    (tmp_path / "tuned.json").write_text(content, "utf-8")
    with pytest.raises(sj.InputError, match=message):
        sj.load_tuned(tmp_path / "tuned.json")
