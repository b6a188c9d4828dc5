"""Holds every version to the releases: their names, their command and their files."""

import json
import shutil

import jax
import numpy as np
import pytest
from scipy import stats

import sjde_jax as sj
from sjde_jax.cli import main
from tests.problems import KEY, ROOT, assert_within, scaled
from tests.released import cases, command, subclasses

pytestmark = pytest.mark.compile_bound
FOLDER = ROOT / "tests" / "released"
V1, V2, V3, V4, V5 = (FOLDER / f"v{number}" for number in range(1, 6))


def stored(path):
    return json.loads(path.read_text("utf-8"))


@pytest.mark.parametrize("release", [V1, V2, V4], ids=["v1", "v2", "v4"])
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


def test_the_command_keeps_its_flags():
    now = command.flags()
    assert {name: set(flags) - set(now[name]) for name, flags in stored(V4 / "flags.json").items()} == {
        name: set() for name in now if name != "monitor"
    }


def test_the_command_keeps_its_exit_codes_and_nested_fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    now = command.outcomes()
    for line, (code, fields) in stored(V4 / "outcomes.json").items():
        assert (now[line][0], set(fields) - set(now[line][1])) == (code, set()), line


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
    ("version", "name"),
    [(folder.name, name) for folder in (V2, V3, V4, V5) for name in stored(folder / "plan_runs.json")],
)
@pytest.mark.filterwarnings("ignore:Missing readings used up")
def test_each_kind_of_stored_plan_stops_where_it_did_and_survives_saving(version, name, tmp_path):
    model, expected = cases.PLANS[name][0], stored(FOLDER / version / "plan_runs.json")[name]
    sj.save(tmp_path / "again.json", sj.load_tuned(FOLDER / version / "plans" / f"{name}.json", model))
    plan = sj.load_tuned(tmp_path / "again.json", model)
    expected = expected[: 4 if name in ("long", "many_looks") else 8]  # those two take hundreds of steps a record
    found = cases.actions(plan, name, len(expected))
    assert [run[:3] + run[4:] for run in found] == [run[:3] + run[4:] for run in expected]
    np.testing.assert_allclose([run[3] for run in found], [run[3] for run in expected], atol=1e-4)


def test_an_exact_plan_keeps_its_table_and_its_operating_curve():
    found = cases.exact_figures(sj.load_tuned(V4 / "plans" / "binomial.json"))
    for name, expected in stored(V4 / "exact_figures.json").items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-5, atol=1e-9, err_msg=name)


def test_a_users_rule_runs_streams_and_simulates():
    """Here log L is the sum of the readings, and the chance 0.9 is a sum of 2.2."""
    arguments, rule = (KEY, sj.LinearGaussian([-0.5, 0.5], 0), sj.Weights([1, 1]), None), subclasses.Streak(0.9)
    ys, (init, step) = np.array([[1.5], [1], [-1], [1], [1], [-9]]), sj.stream(*arguments, rule=rule)
    streamed = jax.lax.scan(lambda state, y: step(state, y, 1.0), init(), ys)[0].result
    for result in (sj.run(*arguments, ys, 1.0, rule=rule), streamed):
        assert (result.time, result.decision, float(result.estimate[0])) == (5, 1, pytest.approx(0.5 + 3.5))
    study = sj.simulate(*arguments, 1.0, 4000, 2, rule=rule)
    assert_within(study.error_probs, stats.norm.sf(0.5**0.5), study.error_probs_stderr)


def test_a_users_model_keeps_its_statistics_and_its_posterior():
    model, ys, Hs = subclasses.Counts([2.0, 12.0], 2.0), np.array([3.0, 1.0]), np.array([0.5, 1.0])
    stepped = model.update(model.update(model.init(), ys[0], Hs[0]), ys[1], Hs[1])
    for posterior in map(model.posterior, (stepped, model.statistics(ys, Hs))):
        np.testing.assert_allclose(posterior.means[:, 0], np.array([6, 16]) / 3.5, rtol=1e-6)
        expected = np.diff(stats.nbinom.logpmf(4, [2, 12], 2 / 3.5))
        np.testing.assert_allclose(np.diff(posterior.log_evidence), expected, atol=1e-5)  # each is near 10, in float32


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


@pytest.mark.core
def test_a_sweep_that_hashed_its_draws_resumes_and_still_tells_another_design(tmp_path):
    folder = shutil.copytree(V4 / "sweep", tmp_path / "sweep")
    swept = sj.sweep(cases.KEY, cases.drawn_sweep_problem, cases.DRAWN_GRID, folder)
    assert [plan.mean_time for plan in swept.results] == [stored(x)["mean_time"] for x in sorted(folder.glob("*.json"))]
    assert (folder / "table.csv").read_bytes() == (V4 / "sweep" / "table.csv").read_bytes()

    def another(kind):
        problem = cases.drawn_sweep_problem(kind)
        return problem | ({"design": lambda key, n: 2 * problem["design"](key, n)} if kind == "random design" else {})

    with pytest.raises(sj.InputError, match="another key, grid or problem"):
        sj.sweep(cases.KEY, another, cases.DRAWN_GRID, folder)
