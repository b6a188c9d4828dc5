"""Each notebook runs, draws wherever it says that it does, and shows what its text claims."""

import base64
import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.problems import ROOT

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
# Run as a last cell.
CLAIMS = {
    "1_quick_start": """
assert fixed.met and plan.met and 5.45 < plan.mean_time < 5.6 < fixed.mean_time  # the least time is 5.49
assert (result.status, result.decision) == ("stopped", 1) and np.linalg.norm(result.estimate - x) < 1
assert np.all(np.diff([cost.value for cost in costs]) < 1e-4) and costs[-1].value > result.floor
assert np.all(study.cost < study.alpha + 4 * study.cost_stderr) and np.all(np.diff(study.mean_time) > 0)
""",
    "2_tuning": """
assert tuned.met and plan.met and np.all(tuned.achieved.error_probs < [0.01, 0.05])
scales = np.reshape([one.scale for one in swept.results], (5, 2))
assert np.all(np.diff(scales, axis=0) < 0) and scales[0].min() > 1 > scales[-1].max()
assert [one.met for one in swept.results] == list(scales.ravel() < 1)
""",
    "3_your_own_model": """
assert tuned.met and posterior.log_evidence[1] > posterior.log_evidence[0]
assert np.linalg.norm(posterior.means[1] - np.array([1.2, 0.7])) < 4 * posterior.mmse[1] ** 0.5
""",
    "4_radio_and_grid": """
assert np.all(np.diff(study.mean_time) > 0) and np.all(study.interference_prob_if_detected < 0.2)
assert named["outage"] == "4-5" and cost.value < 0.1 + 4 * cost.stderr
""",
    "5_recordings": """
assert plan.met and replayed.contradictions and replayed.error_probs.min() > 0.05
assert calibrated.met and np.all(checked.error_probs < 0.05 + 3 * checked.error_probs_stderr)
assert not mended.contradictions and mended.mean_time < checked.mean_time
""",
    "6_design_the_measurements": """
assert times[-1] < 0.9 * times[0] and choosing.mean_time < 0.9 * in_turn.mean_time
assert priced.met and result.stopped and result.decision == 2
""",
    "7_watch_for_a_change": """
assert monitor.met and not checked.holds and np.allclose(np.diff([one.mean_delay for one in monitors]), 9.2, atol=0.5)
assert all(np.any((abs(found.alarms.change_time - t) < 6) & (found.alarms.decision == j)) for t, j in [(201, 1), (451,
2)])
""",
    "8_an_ab_test": """
assert plan.met and np.all(curve.decisions[:, 1] < 0.05 + 4 * curve.decisions_stderr[:, 1])
assert result.decision == 1 and abs(covers.mean() - 0.95) < 4 * (0.95 * 0.05 / 2000) ** 0.5
""",
}
# These show what pages in docs/ do, whose code always runs.
REPEATS = ("3_your_own_model", "4_radio_and_grid", "6_design_the_measurements", "7_watch_for_a_change", "8_an_ab_test")
NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in REPEATS))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
]


def shows_data(png):
    """Axes and their labels are grey, and data are drawn in colour."""
    return np.mean(np.ptp(plt.imread(io.BytesIO(png))[..., :3], axis=-1) > 0.2) > 1e-3


def test_empty_axes_show_no_data():
    for values in ([], [0, 1]):
        plt.subplots()[1].plot(values)
        plt.savefig(png := io.BytesIO())
        assert shows_data(png.getvalue()) == bool(values)


@pytest.mark.example
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")  # Jupyter's own
@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_draws_its_figures_and_bears_out_its_text(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    drawing = [cell for cell in notebook.cells if "outputs" in cell and re.search(r"sj\.plots\.|plt\.", cell.source)]
    assert drawing
    for cell in drawing:
        (png,) = (output.data["image/png"] for output in cell.outputs if "image/png" in output.get("data", {}))
        assert shows_data(base64.b64decode(png)), cell.source
