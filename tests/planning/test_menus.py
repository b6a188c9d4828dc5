"""Plans that choose their measurements, against brute-force runs of the deployed stream and exact plans."""

import functools
import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.cli import main
from tests.problems import KEY, assert_within, general_pair, random_rows

pytestmark = pytest.mark.compile_bound
READINGS = {"stop_on": "readings"}
CELLS, COSTS, STEPS = sj.LinearGaussian(2 * np.eye(3), 0), np.array([1, 1, 2.0]), 30
POINTS = sj.LinearGaussian([0, 1], 0)


@functools.cache
def search():
    return sj.plan(KEY, CELLS, sj.Targets(0.05), sj.Menu(np.eye(3), COSTS), STEPS, **READINGS)


def deployed(plan, read, count=4000):
    """The choices, time and decision of runs of the stream. `read(key, choice)` gives a reading."""
    init, step = plan.stream()

    def measure(state, key):
        after, result = step(state, read(key, state.choice))
        return after, (state.choice, result.time, result.decision)

    run = jax.jit(jax.vmap(lambda keys: jax.lax.scan(measure, init(), keys)[1]))
    choices, times, decisions = map(np.asarray, run(jax.random.split(jax.random.key(3), (count, plan.max_time))))
    return np.where(np.arange(plan.max_time) < times[:, -1:], choices, -1), times[:, -1], decisions[:, -1]


def mean_and_error(values):
    return values.mean(), values.std() / len(values) ** 0.5


def test_the_figures_are_those_of_the_deployed_stream():
    plan, truths = search(), np.arange(6000) % 3
    study, noise = plan.simulate(jax.random.key(1), 4000), np.random.default_rng(0).normal(size=(6000, STEPS, 3))
    result = jax.jit(jax.vmap(plan.run))(2 * np.eye(3)[truths, None] + noise)
    choices = np.asarray(result.choices)
    spent = (COSTS[choices] * (choices >= 0)).sum(1)
    np.testing.assert_allclose(result.spent, spent)
    assert plan.met
    for found in (plan, study):
        assert_within(found.mean_cost, *mean_and_error(spent), found.mean_cost_stderr)
    for i in range(3):
        assert_within(plan.achieved.error_probs[i], *mean_and_error(np.asarray(result.decision)[truths == i] != i))
        uses = mean_and_error((choices[truths == i] == 0).sum(1))
        assert_within(study.choice_counts[i, 0], *uses, study.choice_counts_stderr[i, 0])
    _, times, _ = deployed(plan, lambda key, choice: 2.0 * (choice == 1) + jax.random.normal(key, (1,)))
    assert_within(plan.mean_time_by_hypothesis[1], *mean_and_error(times), plan.mean_time_by_hypothesis_stderr[1])
    curve = plan.operating_curve(KEY, [[0, 2.0, 0]])
    assert_within(curve.mean_time[0], *mean_and_error(times), curve.mean_time_stderr[0])
    ax = sj.plots.choices_over_time(study, ["a", "b", "$c$"])
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(study.mean_time, rel=0.01)
    plt.close("all")


@pytest.mark.slow
def test_a_mesh_gives_the_same_trials_and_as_good_a_plan():
    plan, mesh = search(), sj.device_mesh()
    studies = [plan.simulate(KEY, 2000, mesh=one) for one in (None, mesh)]
    np.testing.assert_allclose(*(study.choice_counts for study in studies), atol=2e-3)  # rounding may move a path
    on_devices = sj.plan(KEY, CELLS, plan.targets, sj.Menu(np.eye(3), COSTS), STEPS, **READINGS, mesh=mesh)
    assert on_devices.met
    assert on_devices.mean_cost == pytest.approx(plan.mean_cost, rel=0.02)  # the margins of two verdicts


def test_it_is_never_dearer_than_the_best_single_option():
    """Information for each unit of cost is 0.25, 0.5 and 0.36."""
    plan = sj.plan(KEY, POINTS, sj.Targets(0.05), sj.Menu([0.5, 1, 1.2], [1, 2, 4]), 30, **READINGS)
    single = sj.plan(KEY, POINTS, sj.Targets(0.05), 1.0, 30, **READINGS)
    assert plan.met and plan.mean_cost <= 2 * single.mean_time * (1 + 1e-6)
    ys = np.random.default_rng(0).normal(0.5, size=30)
    assert plan.run(ys).time == plan.run(ys, choices=[1] * 30).time


@pytest.mark.parametrize(
    ("model", "targets", "menu", "least"),
    [
        pytest.param(
            sj.LinearGaussian(np.eye(3), 0),
            sj.Targets([0.05, 0.01, 0.1]),
            sj.Menu([[0, 0.7, 1.4], [0, 1.5, 0], [0, 0, 2.5]], [1, 2, 5]),
            9.47,
            id="unequal costs",
            marks=pytest.mark.slow,  # the benchmark plans it
        ),
        pytest.param(
            sj.LinearGaussian([[-0.6, 0], [0.6, 0]], [[0, 1], [0, 1]]),
            sj.Targets(0.02, mse=[None, 0.08]),
            sj.Menu(np.eye(2), [2, 1]),
            17.89,
            id="detect, then estimate",
        ),
    ],
)
def test_the_cost_is_near_the_least(model, targets, menu, least):
    """`least` is from value iteration on a grid of log odds, maximised over the multipliers."""
    plan = sj.plan(KEY, model, targets, menu, 60, **READINGS)
    assert plan.met and least - 4 * plan.mean_cost_stderr <= plan.mean_cost <= 1.05 * least
    study = plan.simulate(jax.random.key(1))
    assert np.all(study.error_probs <= targets.error + 3.5 * study.error_probs_stderr)
    assert np.all(study.mse <= targets.mse + 3.5 * study.mse_stderr)


@pytest.mark.slow
def test_a_rare_error_is_not_paid_for_with_a_wide_margin():
    """In turn, these options would leave many errors at max_time, so only more paths can show that none is missed."""
    menu = sj.Menu([[0, 1.1, 0.8], [0, 0, 0], [0, -0.2, -0.8]], [2.1, 0.2, 1])
    plan = sj.plan(KEY, sj.LinearGaussian(np.eye(3), 0), sj.Targets([0.03, 0.05, 0.002]), menu, 150, **READINGS)
    assert plan.met and plan.mean_cost <= 1.05 * 30.7  # the least, from value iteration


@pytest.mark.slow
@pytest.mark.compile_bound(False)
@pytest.mark.usefixtures("lax_ranks")
def test_a_general_model_costs_what_its_gaussian_twin_does():
    targets, menu = sj.Targets(0.05, mse=0.1), sj.Menu([0.5, 1.0, 2.0], [1, 2, 12])
    general, gaussian = (
        sj.plan(KEY, model, targets, menu, 60, **READINGS)
        for model in (general_pair(), sj.LinearGaussian([-1, 1], 0.25))
    )
    assert general.met and gaussian.met
    assert general.mean_cost == pytest.approx(gaussian.mean_cost, rel=0.05)


@pytest.mark.slow
def test_a_cheap_option_that_could_not_finish_in_time_is_passed_over():
    """The first gives twice the information for its cost, but needs over a thousand steps."""
    plan = sj.plan(KEY, POINTS, sj.Targets(0.05), sj.Menu([0.1, 1], [0.005, 1]), 20, **READINGS)
    assert plan.met and plan.stream()[0]().choice == 1


@pytest.mark.slow
def test_among_many_hypotheses_it_halves_the_list_before_it_checks_one():
    menu = sj.Menu(np.r_[np.eye(8), np.arange(8) >> np.arange(3)[:, None] & 1])
    plan = sj.plan(KEY, sj.LinearGaussian(3 * np.eye(8), 0), sj.Targets(0.1), menu, 12, **READINGS)
    assert plan.met and plan.stream()[0]().choice >= 8


def test_counts_use_each_option_once():
    exposures = np.linspace(0.5, 3, 12)
    plan = sj.plan(KEY, sj.Poisson([1, 2]), sj.Targets(0.1), sj.Menu(exposures, repeat=False), 50, **READINGS)
    choices, times, decisions = deployed(plan, lambda key, k: jax.random.poisson(key, jnp.asarray(exposures)[k]))
    assert plan.met and plan.max_time == 12
    assert all(row[:time].tolist() == list(range(11, 11 - time, -1)) for row, time in zip(choices, times, strict=True))
    assert_within(plan.achieved.error_probs[0], *mean_and_error(decisions != 0), plan.achieved.error_probs_stderr[0])


def test_another_option_is_used_and_flagged_and_a_missing_reading_is_paid_for():
    init, step = search().stream()
    other = (int(init().choice) + 1) % 3
    with pytest.warns(sj.ResultWarning, match="another option"):
        result = search().run([4.5], choices=[other])
    assert result.off_plan and result.decision == other and result.spent == COSTS[other]
    with pytest.warns(sj.ResultWarning, match="another option"):
        assert step(init(), [4.5], choice=other)[1].decision == other
    state, missed = step(init(), [np.nan])
    assert missed.time == 1 and missed.spent == COSTS[init().choice] and state.choice == init().choice
    assert step(state, [np.nan])[0].choice != state.choice


def test_twins_are_named():
    model = sj.LinearGaussian([[0, 0], [1, 0], [1, 1]], 0)
    plan = sj.plan(KEY, model, sj.Targets(0.05), sj.Menu([[1, 0], [2, 0]]), 40, **READINGS)
    assert plan.outcome == "impossible" and "H1 from H2" in plan.reason.replace("_", "")


def test_a_damaged_policy_is_refused(tmp_path):
    sj.save(path := tmp_path / "plan.json", search())
    assert sj.load_tuned(path).mean_cost == search().mean_cost
    content = json.loads(path.read_text())
    content["procedure"]["policy"]["biases"].pop()
    path.write_text(json.dumps(content))
    with pytest.raises(sj.InputError, match="damaged"):
        sj.load_tuned(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.Menu([]), "options"),
        (lambda: sj.Menu([1, 2], [1]), "one cost for each option"),
        (lambda: sj.Menu([1, 2], [1, 0]), "costs"),
        (lambda: sj.plan(KEY, CELLS, sj.Targets(0.1), sj.Menu(np.eye(3))), "stop_on='readings'"),
        (lambda: sj.plan(KEY, CELLS, sj.Targets(0.1), sj.Menu(np.eye(2)), **READINGS), "options"),
        (lambda: sj.plan(KEY, sj.UnknownNoise(CELLS), sj.Targets(0.1), sj.Menu(np.eye(3)), **READINGS), "menu"),
        (lambda: sj.simulate(KEY, CELLS, sj.Weights([1, 1, 1]), 0.1, sj.Menu(np.eye(3)), 10, 10), "menu"),
        (lambda: search().simulate(KEY, 10, design=random_rows), "menu"),
        (lambda: search().run([0.1], choices=[3]), "from 0 to 2"),
        (lambda: search().run([0.1], np.ones((1, 1, 3))), "none of the menu's options"),
        (lambda: search().lower_bound(KEY), "not available"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def test_the_command_plans_simulates_and_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ys.csv").write_text("y\n0.9\n")
    (tmp_path / "p.toml").write_text(
        'max_time = 30\n[model]\nkind = "linear"\nmeans = [[2, 0], [0, 2]]\ncovs = 0\n[targets]\nerror = 0.05\n'
        '[design]\nkind = "menu"\noptions = [[1, 0], [0, 1]]\ncosts = [3, 1]\n'
    )
    assert main(["tune", "p.toml", "--output", "plan.json"]) == 0
    assert main(["simulate", "p.toml", "--tuned", "plan.json", "--trials", "200", "--plot", "choices.png"]) == 0
    assert "uses under H1" in capsys.readouterr().out
    assert main(["run", "p.toml", "ys.csv", "--tuned", "plan.json", "--json"]) == 4
    result = json.loads(capsys.readouterr().out)
    assert (result["choices"][:2], result["next_choice"], result["spent"]) == ([1, -1], 1, 1)
