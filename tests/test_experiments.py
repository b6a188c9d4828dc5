import csv
import runpy
import sys

import matplotlib.pyplot as plt
import pytest

from tests.problems import ROOT


@pytest.mark.filterwarnings("ignore:Under H.*wrong decision cheaper")
@pytest.mark.parametrize("name", ["lqg_sprt", "grid_ml"])
def test_the_papers_figures_in_quick_mode(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--seed", "3", "--output", str(tmp_path)])
    runpy.run_path(str(ROOT / "experiments" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    rows = list(csv.DictReader((tmp_path / f"{name}.csv").read_text("utf-8").splitlines()))
    assert {(row["seed"], row["size"]) for row in rows} == {("3", "256")}
    times = {(row["rule"][:4], row["alpha"]): float(row["mean_time"]) for row in rows}
    assert times["SJDE", "0.8"] < times["SPRT" if name == "lqg_sprt" else "ML, ", "0.8"]
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
