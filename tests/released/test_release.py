"""Holds every version to the releases: their names, their command and their files."""

import json
import shutil

import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.cli import main
from tests.problems import ROOT, scaled
from tests.released import cases

pytestmark = pytest.mark.compile_bound
FOLDER = ROOT / "tests" / "released"
V1, V2, V3, V4 = (FOLDER / f"v{number}" for number in range(1, 5))


def stored(path):
    return json.loads(path.read_text("utf-8"))


@pytest.mark.parametrize("release", [V1, V2], ids=["v1", "v2"])
def test_every_released_call_still_binds(release):
    now = cases.interface()
    for name, before in stored(release / "interface.json").items():
        assert name in now, name
        if before is None:
            continue
        positional = [p for p in before if "POSITIONAL" in p[1]]
        assert [p[:2] for p in now[name][: len(positional)]] == [p[:2] for p in positional], name
        defaults = {p[0]: p[2] for p in now[name]}
        assert all(p[0] in defaults and p[2] in (None, defaults[p[0]]) for p in before), name
        added = [p for p in now[name] if p[0] not in {q[0] for q in before} and not p[1].startswith("VAR")]
        assert all(p[2] is not None for p in added), name


@pytest.mark.filterwarnings("ignore:Under H0")
@pytest.mark.parametrize("line", ["simulate lqg --trials 64", "run lqg data.csv", "tune grid4 --time 30"])
def test_the_commands_json_keeps_its_fields(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("y,h1,h2,h3\n1,1,0,0\n", "utf-8")
    main([*line.split(), "--json"])
    assert set(stored(FOLDER / "command.json")[line.split()[0]]) <= set(json.loads(capsys.readouterr().out))


@pytest.mark.parametrize(("name", "count"), [("lqg", 2), ("radio", 2), ("grid4", 5)])
def test_problem_files_open(name, count):
    problem = sj.read_problem(V1 / f"{name}.toml")
    assert (problem.model.num_hypotheses, problem.stop_on) == (count, "design")
    np.testing.assert_array_equal(problem.weights.a, sj.read_problem(name).weights.a)


@pytest.mark.parametrize("name", ["tuned", "plan"])
def test_results_open_whole(name, tmp_path):
    before = stored(V1 / f"{name}.json")
    sj.save(tmp_path / "again.json", sj.load_tuned(V1 / f"{name}.json"))
    after = stored(tmp_path / "again.json")
    assert {field: after[field] for field in before} == before | {"format_version": after["format_version"]}


def test_an_old_plan_runs_once_it_has_its_model():
    ys = np.full((50, 3), -1.0)
    with pytest.raises(sj.InputError, match="without its model"):
        sj.load_tuned(V1 / "plan.json").run(ys, np.eye(3))
    plan = sj.load_tuned(V1 / "plan.json", cases.LQG)
    assert plan.run(ys, np.eye(3)).time == plan.mean_time


def test_a_plan_of_version_2_runs_as_it_did():
    plan = sj.load_tuned(V2 / "plan.json")
    results = [plan.run(np.full((40, 1), y)) for y in (-1.5, -0.3, 0.1, 0.6)]
    assert [[int(result.time), int(result.decision)] for result in results] == stored(V2 / "runs.json")


@pytest.mark.parametrize(
    ("version", "name"), [(folder.name, name) for folder in (V2, V3, V4) for name in stored(folder / "plan_runs.json")]
)
def test_each_kind_of_stored_plan_stops_where_it_did_and_survives_saving(version, name, tmp_path):
    model, expected = cases.PLANS[name][0], stored(FOLDER / version / "plan_runs.json")[name]
    sj.save(tmp_path / "again.json", sj.load_tuned(FOLDER / version / "plans" / f"{name}.json", model))
    plan = sj.load_tuned(tmp_path / "again.json", model)
    results = [plan.run(*record) for record in cases.records(name)]
    assert [[int(r.time), int(r.decision), r.status] for r in results] == [run[:3] for run in expected]
    np.testing.assert_allclose([r.estimate[0].real for r in results], [run[3] for run in expected], atol=1e-4)


def test_a_plan_from_before_quadrature_keeps_its_particles():
    def model(**options):
        return sj.GeneralModel.from_function([cases.Normal(-1), cases.Normal(1)], scaled, cases.Normal(0), **options)

    path, (ys, _) = V2 / "plans" / "general.json", next(cases.records("general"))
    found, expected = (sj.load_tuned(path, one).run(ys) for one in (model(), model(num_particles=256)))
    np.testing.assert_array_equal(found.estimate, expected.estimate)


@pytest.mark.parametrize("name", cases.TABLES)
def test_tables_open_for_their_own_problem_only(name):
    (model, weights, _), path = cases.TABLES[name], V1 / f"table_{name}.npz"
    with np.load(path) as content:
        np.testing.assert_array_equal(sj.load_table(path, model, weights).values, content["values"])
    with pytest.raises(sj.InputError):
        sj.load_table(path, model, sj.Weights(2 * weights.a, weights.b))


def test_an_old_sweep_resumes(tmp_path):
    folder = shutil.copytree(V1 / "sweep", tmp_path / "sweep")
    (folder / "point_00000.json").unlink()
    swept = sj.sweep(cases.KEY, cases.sweep_problem, cases.GRID, folder, progress=False)
    for k, result in enumerate(swept.results[1:], 1):
        name = f"point_{k:05d}.json"
        assert (folder / name).read_bytes() == (V1 / "sweep" / name).read_bytes()
        assert result.weights.a.tolist() == stored(folder / name)["weights"]["a"]
    again, before = (stored(place / "point_00000.json") for place in (folder, V1 / "sweep"))
    assert (again["fingerprint"], again["outcome"]) == (before["fingerprint"], before["outcome"])
