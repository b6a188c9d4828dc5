import csv
import json
import os

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import norm

import sjde_jax as sj
from tests.problems import KEY, Normal, approx, scaled

pytestmark = pytest.mark.compile_bound
GRID = {"snr": [1.0, 4.0, 9.0], "label": ["=1+1", "$x$"]}


def problem(snr, label):
    return {"model": sj.IndependentGaussian([0, 1], 0, 1 / snr), "targets": sj.Targets(0.2), "information": 1}


def test_a_killed_sweep_resumes_to_the_same_table(tmp_path, monkeypatch):
    whole = sj.sweep(KEY, problem, GRID, tmp_path / "whole")
    for setting, result in zip(whole.settings, whole.results, strict=True):
        assert result.scale == approx(norm.sf(setting["snr"] ** 0.5 / 2) / 0.2, rel=1e-3)
    saved = []

    def die_while_saving_the_fourth(descriptor):
        saved.append(descriptor)
        if len(saved) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", die_while_saving_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        sj.sweep(KEY, problem, GRID, tmp_path / "killed")
    assert sorted(path.name for path in (tmp_path / "killed").iterdir()) == [f"point_0000{k}.json" for k in range(3)]
    sj.sweep(KEY, problem, GRID, tmp_path / "killed")
    assert len(saved) == 4 + 3 + 1  # the other points, and the table
    text = (tmp_path / "killed" / "table.csv").read_text("utf-8")
    assert text == (tmp_path / "whole" / "table.csv").read_text("utf-8")
    assert next(csv.DictReader(text.splitlines()))["label"] == "'=1+1"
    with pytest.raises(sj.InputError, match="another key, grid or problem"):
        sj.sweep(KEY, lambda **setting: problem(**setting) | {"information": 2}, GRID, tmp_path / "killed")
    ax = sj.plots.trade_off(whole, "snr", "error[0]", by="label")
    assert {text.get_text() for text in ax.get_legend().texts} == {"label = =1+1", r"label = \$x\$", "not met"}
    plt.close("all")


def test_bad_information_is_refused_before_any_point_is_solved(tmp_path):
    with pytest.raises(sj.InputError, match="information"):
        sj.sweep(KEY, lambda u: problem(1, "") | {"information": u}, {"u": [1, -1]}, tmp_path)
    assert list(tmp_path.iterdir()) == []


def with_a_design(change):
    """Its second column is in far smaller units than its first."""

    def design(key, n):
        return (1 + jax.numpy.arange(n))[:, None, None] * np.array([[1, 1e-9]]) * change((n, 1, 2))

    return {"model": sj.LinearGaussian([[0, 0], [1, 0]], 0), "design": design, "max_time": 40}


def with_a_prior(change):
    model = sj.GeneralModel.from_function([Normal(0, 0.1), Normal(change((1,))[0], 0.1)], scaled, Normal(0))
    return {"model": model, "information": np.ones(2), "num_draws": 64}


def as_another_device_rounds(shape):
    return 1 + 4e-7 * np.random.default_rng(0).choice([-1, 1], shape)


def in_the_last_number(shape):
    return 1 + 0.01 * (np.arange(np.prod(shape)) == np.prod(shape) - 1).reshape(shape)


@pytest.mark.usefixtures("lax_ranks")
@pytest.mark.parametrize("build", [with_a_design, with_a_prior])
def test_a_sweep_resumes_where_draws_round_otherwise_but_not_where_they_differ(build, tmp_path):
    def sweep(change):
        return sj.sweep(KEY, lambda k: build(change) | {"targets": sj.Targets(0.01)}, {"k": [0]}, tmp_path)

    sweep(np.ones)
    written = (point := tmp_path / "point_00000.json").stat().st_mtime_ns
    sweep(as_another_device_rounds)
    assert point.stat().st_mtime_ns == written
    with pytest.raises(sj.InputError, match="another key, grid or problem"):
        sweep(in_the_last_number)
    point.write_text(json.dumps(json.loads(point.read_text("utf-8")) | {"sweep_version": 3}), "utf-8")
    with pytest.raises(sj.InputError, match="sweep version 3"):
        sweep(np.ones)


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
