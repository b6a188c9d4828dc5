"""Plans under drift and correlated noise, run on records from their joint Gaussian law."""

import functools
import json
import warnings

import jax
import numpy as np
import pytest
from scipy import signal

import sjde_jax as sj
from sjde_jax.cli import main
from tests.dynamic import CASES, Case, Joint
from tests.problems import KEY, assert_same_tree, assert_within, with_slow

pytestmark = pytest.mark.usefixtures("lax_ranks")
READINGS = {"stop_on": "readings", "progress": False}
PROBLEMS = {
    "wandering": (Case([[1.0], [-1.0]], [[[0.3]]] * 2, 2.0, 0.97, rows=[[1]]), sj.Targets(0.1, 0.33), 24),
    "fading": (CASES["fading"], sj.Targets([0.05, 0.15]), 40),
    # The MSE rises as the errors fall, so only early stops will do.
    "spreading": (Case([[1.0], [-1.0]], [[[0.0]]] * 2, 4.0, 1.0, 0.02, rows=[[1]]), sj.Targets(0.12, None, 0.09), 60),
    "both": (CASES["both"]._replace(rows=np.eye(2) / 2), sj.Targets(0.05, [None, 1.55]), 30),
    "complex": (CASES["complex"]._replace(rows=np.eye(2)), sj.Targets(0.05), 20),
    "matrices": (CASES["matrices"], sj.Targets(0.2), 20),
}


@functools.cache
def planned(name, stop_on="readings"):
    case, targets, steps = PROBLEMS[name]
    return sj.plan(KEY, case.model(), targets, case.design(None, steps), steps, stop_on=stop_on)


def assert_holds(plan, case, Hs, missing=0.0, count=8000):
    """With the mean time, and the share of runs whose bounds were said not to hold."""
    rng, joint, run, found = (
        np.random.default_rng(0),
        Joint(case, Hs, plan.max_time),
        jax.jit(jax.vmap(plan.run, (0, None))),
        [],
    )
    for i in range(len(case.means)):
        xs, ys = joint.records(i, rng, count)
        result = jax.device_get(run(np.where(rng.random(ys.shape) < missing, np.nan, ys), Hs))
        losses, is_right = (
            (abs(result.estimate - xs[np.arange(count), result.time - 1]) ** 2).sum(1),
            result.decision == i,
        )
        for name, values in {"error": ~is_right, "mse": losses, "mse_if_correct": losses[is_right]}.items():
            bound = np.broadcast_to(getattr(plan.targets, name), len(case.means))[i]
            assert values.mean() < bound + 4 * values.std() / len(values) ** 0.5, (name, i)
        found.append([result.time, result.incomplete])
    return np.mean(found, (0, 2))


@pytest.mark.parametrize(
    ("name", "stop_on"),
    with_slow(
        [("wandering", "readings")],
        [*((name, "readings") for name in list(PROBLEMS)[1:]), ("fading", "design"), ("both", "design")],
    ),
)
def test_the_bounds_hold_and_a_stored_plan_is_the_same(name, stop_on, tmp_path):
    plan, (case, _, steps) = planned(name, stop_on), PROBLEMS[name]
    assert plan.met
    sj.save(tmp_path / "plan.json", plan)
    assert_same_tree(sj.load_tuned(tmp_path / "plan.json", case.model()).rule, plan.rule)
    time = assert_holds(sj.load_tuned(tmp_path / "plan.json"), case, case.design(None, steps))[0]
    assert time == pytest.approx(plan.mean_time, rel=0.03)


@pytest.mark.compile_bound
def test_after_a_gap_a_run_waits_until_x_is_known_again():
    plan, case = planned("wandering"), PROBLEMS["wandering"][0]
    assert assert_holds(plan, case, case.design(None, 24), missing=0.2)[1] < 0.5
    time = int(plan.run(ys := np.full(24, 2.0)).time)
    ys[time - 1 : time + 9] = np.nan
    assert plan.run(ys).time > time + 10


@pytest.mark.slow
def test_a_stream_is_the_run():
    plan, ys = (
        planned("both"),
        Joint(PROBLEMS["both"][0], np.stack([H := np.eye(2) / 2] * 30), 30).records(1, np.random.default_rng(0), 1)[1][
            0
        ],
    )
    ys[1, 0], (init, step) = np.nan, plan.stream()
    state, expected = init(), plan.run(ys)
    for y in ys:
        state = step(state, y, H)[0]
    for result in (state.result, jax.lax.scan(lambda state, y: step(state, y, H), init(), ys)[0].result):
        assert (result.time, result.decision) == (expected.time, expected.decision)
        np.testing.assert_allclose(result.estimate, expected.estimate, atol=1e-4)


@pytest.mark.parametrize("stop_on", with_slow(["readings"], ["design"]))
def test_an_mse_below_the_steady_state_is_impossible_and_the_floor_is_given(stop_on):
    plan = sj.plan(KEY, CASES["fading"].model(), sj.Targets(0.1, [None, 0.25]), 1.0, 30, stop_on=stop_on)
    floor = max(np.roots([0.81, 0.57, -0.38]))  # of the Riccati equation
    assert plan.outcome == "impossible" and f"{floor:.4g} under H1" in plan.reason
    assert plan.scale == pytest.approx(floor / 0.25, rel=0.01)


@pytest.mark.slow
def test_no_proof_is_claimed_where_only_a_fixed_sample_fails():
    assert planned("spreading", "design").outcome == "undecided"


@pytest.mark.slow
@pytest.mark.parametrize("looks", [None, range(5, 41, 5)])
def test_the_lower_bound_is_near_and_below(looks):
    plan = sj.plan(KEY, CASES["fading"].model(), sj.Targets([0.05, 0.15]), 1.0, 40, looks=looks, **READINGS)
    bound = plan.lower_bound(KEY)
    assert 0.88 * plan.mean_time < bound.value < plan.mean_time + 3 * bound.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "value", "change"),
    [
        (lambda ar: sj.CorrelatedNoise(sj.LinearGaussian([0, 1], 0), ar), 0.3, 0.08),
        (lambda rate: sj.Drifting(sj.LinearGaussian([-0.6, 0.6], 0.5), rate), 0.5, 0.12),
    ],
    ids=["ar", "transition"],
)
def test_the_gradient_of_the_mean_time_is_that_of_differences(make, value, change):
    def mean_time(value):
        return sj.plan(KEY, make(value), sj.Targets(0.05), 1.0, 150, **READINGS).mean_time

    assert float(jax.grad(mean_time)(value)) == pytest.approx(
        (mean_time(value + change) - mean_time(value - change)) / (2 * change), rel=0.1
    )


@pytest.mark.compile_bound
def test_with_no_correlation_the_gradient_is_that_of_the_exact_plan():
    model, arguments = sj.LinearGaussian([0, 1.2], 0), (sj.Targets(0.1), 1.0, 20)
    expected, found = (
        sj.plan(KEY, one, *arguments, **READINGS).gradient(KEY) for one in (model, sj.CorrelatedNoise(model, 0.0))
    )
    assert_within(found.design, expected.design, found.design_stderr, rounding=0.05 * abs(expected.design))
    assert found.model.ar > 5 * found.model_stderr.ar


@pytest.mark.slow
@pytest.mark.parametrize("stop_on", ["readings", "design"])
def test_a_random_design_and_a_mesh(stop_on):
    radio = sj.radio.model(1, is_complex=True)
    model, design = sj.Drifting(radio, 0.95), sj.radio.random_pilots(radio)
    plan = sj.plan(KEY, model, sj.Targets(0.1, [None, 0.9]), design, 30, stop_on=stop_on, mesh=sj.device_mesh())
    study = plan.simulate(jax.random.key(1), 2000, truth=model)
    assert (
        plan.met
        and np.all(study.error_probs < 0.1 + 4 * study.error_probs_stderr)
        and study.mse[1] < 0.9 + 4 * study.mse_stderr[1]
    )
    assert_within(study.mean_time, plan.mean_time, study.mean_time_stderr, plan.mean_time_stderr)


def coloured(count, steps, ar=0.8, seed=0):
    white = np.random.default_rng(seed).normal(size=(count, 100 + steps, 1))
    return signal.lfilter([(1 - ar**2) ** 0.5], [1, -ar], white, axis=1)[:, 100:]


def test_a_direct_run_warns_of_correlated_noise_and_seldom_of_white(recwarn):
    warnings.simplefilter("always")
    plan = sj.plan(KEY, sj.LinearGaussian([0, 1], 0), sj.Targets(0.1), 1.0, 100, **READINGS)
    for ar, expected in ((0.0, 0), (0.8, 20)):
        for ys in coloured(20, 80, ar):
            plan.run(np.r_[ys + 0.5, np.zeros((20, 1))])
        assert sum("sj.CorrelatedNoise" in str(one.message) for one in recwarn) == expected
    assert any(
        "sj.CorrelatedNoise" in text
        for text in sj.replay(plan, coloured(40, 30), None, np.arange(40) % 2).contradictions
    )


def test_a_dynamic_model_is_checked_by_its_own_innovations():
    plan, case = planned("wandering"), PROBLEMS["wandering"][0]
    ys = np.concatenate(
        [Joint(case, np.ones((24, 1, 1)), 24).records(i, np.random.default_rng(i), 200)[1] for i in (0, 1)]
    )
    assert sj.replay(plan, ys, None, np.arange(400) // 200).contradictions == ()
    with pytest.warns(sj.ResultWarning, match="not white"):
        plan.run(1 + 2 * coloured(1, 120, -0.8)[0], 1.0)  # the stacked design ends too soon to show it


@pytest.mark.parametrize("name", with_slow(["ar"], ["drift", "both"]))
def test_a_fit_finds_the_dynamics(name):
    """Short trials would bias an estimate from each one's own residuals, here by about -0.1."""
    ar, rate = None if name == "drift" else [0.6, -0.2], None if name == "ar" else 0.9
    case, rng = (
        Case([[0, 0], [1, -1]], [0.1 * np.eye(2), [[1, 0.5], [0.5, 1]]], 2.0, rate, ar=ar, rows=2),
        np.random.default_rng(0),
    )
    Hs = case.design(rng, 16)
    ys = np.concatenate([Joint(case, Hs, 16).records(i, rng, 500)[1] for i in (0, 1)])
    if name == "both":
        ys[rng.random(ys.shape) < 0.1] = np.nan
    model = sj.fit(ys, Hs, np.arange(1000) // 500, ar=2 * (name != "drift"), drift=name != "ar", verbose=False)
    assert model.ar is None if ar is None else np.allclose(model.ar, ar, atol=0.025)
    assert model.transition is None if rate is None else abs(model.transition - rate) < 0.02
    np.testing.assert_allclose(model.gaussian_model.noise_var, 2, 0.04)
    np.testing.assert_allclose(model.gaussian_model.covs, case.covs, 0.2, 0.05)


def test_a_problem_file_with_dynamics(tmp_path, capsys):
    lines = [
        "alpha = 0.5",
        "[model]",
        'kind = "radio"',
        "num_users = 1",
        "is_complex = true",
        'transition = "0.9+0.1j"',
        "ar = [0.5]",
    ]
    (tmp_path / "problem.toml").write_text(
        "\n".join([*lines, "[weights]", "a = [1, 1]", "[design]", 'kind = "fixed"', "H = 1"])
    )
    model = sj.read_problem(tmp_path / "problem.toml").model
    assert_same_tree(model, sj.CorrelatedNoise(sj.Drifting(sj.radio.model(1, is_complex=True), 0.9 + 0.1j), [0.5]))
    (tmp_path / "data.csv").write_text("y1,y2\n" + "2,2j\n" * 9)
    assert (
        main(
            [
                "run",
                str(tmp_path / "problem.toml"),
                str(tmp_path / "data.csv"),
                "--json",
                "--draws",
                "4096",
                "--no-cache",
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["decision"] == 1
    (tmp_path / "problem.toml").write_text("\n".join([*lines[:4], "process_cov = 1"]))
    with pytest.raises(sj.InputError, match=r"\[model\]: process_cov needs a transition"):
        sj.read_problem(tmp_path / "problem.toml")
