import functools

import jax
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom, binomtest, norm

import sjde_jax as sj
from sjde_jax._core.devices import as_on_an_accelerator
from sjde_jax.sequential import following
from tests.problems import KEY, assert_same_tree, assert_within, with_slow

MODEL, STEPS = sj.LinearGaussian([-0.5, 0.5], 0.02), 60


def gains(key, n):
    return 1 + 0.3 * jax.random.normal(key, (n, 1, 1))


@functools.cache
def planned(kind, mse=None):
    design, stop_on = gains if kind == "random" else 1.0, "readings" if kind == "readings" else "design"
    return sj.plan(KEY, MODEL, sj.Targets(0.1, mse=mse), design, STEPS, stop_on=stop_on, num_paths=128)


def recorded(seed=0, count=2000, noise=1.0, memory=0.0):
    rng, labels = np.random.default_rng(seed), np.arange(count) % 2
    x = labels[:, None] - 0.5 + 0.02**0.5 * rng.normal(size=(count, 1))
    errors = lfilter([noise * (1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=(count, STEPS)))
    return (x + errors)[..., None], 1.0, labels, x


@pytest.mark.parametrize("kind", ["readings", "design", "random"])
def test_a_replay_is_the_plans_run_on_each_trial(kind):
    plan, (ys, _, labels, x) = planned(kind), recorded(count=300)
    Hs = 1 + 0.3 * np.random.default_rng(1).normal(size=(*ys.shape, 1)) * (kind == "random")
    ys = ys + (Hs[..., 0] - 1) * x[:, None]
    ys[::50, 2] = np.nan
    replayed = sj.replay(plan, ys, Hs, labels, x)
    for k in range(4):
        result = plan.run(ys[k], Hs[k])
        assert (replayed.times[k], replayed.decisions[k]) == (result.time, result.decision)
        np.testing.assert_allclose(replayed.estimates[k], result.estimate, atol=1e-5)
    interval = binomtest(int(np.sum(replayed.decisions[labels == 0] != 0)), 150).proportion_ci()
    np.testing.assert_allclose(replayed.error_probs_interval[0], interval, rtol=1e-6)
    assert_within(replayed.mse, plan.achieved.mse, replayed.mse_stderr)
    assert replayed.contradictions == ()
    assert "predicted" in str(replayed)


def test_trials_that_end_early_are_counted():
    ys, H, labels, _ = recorded(count=200)
    replayed = sj.replay(planned("design"), [y[: 3 if k < 20 else None] for k, y in enumerate(ys)], H, labels)
    assert replayed.ended_early.tolist() == [True] * 20 + [False] * 180
    assert "20 of 200 trials ended before" in str(replayed)
    assert np.isnan(replayed.mse).all()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"noise": 1.6}, "error rate under H0.*innovations are too large"),
        ({"noise": 2.0}, "mean time under H0"),
        ({"memory": 0.5}, "innovations are correlated"),
    ],
)
def test_a_wrong_model_is_named(fault, message):
    with pytest.warns(sj.ResultWarning, match=message):
        sj.replay(planned("readings"), *recorded(**fault))


@pytest.mark.filterwarnings("ignore:The recordings contradict")
@pytest.mark.parametrize(
    ("noise", "kind"),
    with_slow(
        [(0.6, "readings"), (1.5, "readings"), (1.5, "design"), (0.6, "random")], [(0.6, "design"), (1.5, "random")]
    ),
)
def test_a_calibrated_plan_holds_on_new_trials_and_wastes_little(kind, noise, tmp_path):
    calibrated = sj.calibrate(KEY, planned(kind), *recorded(noise=noise)[:3])
    replayed = sj.replay(calibrated, *recorded(1, 4000, noise))
    assert calibrated.met
    assert np.all(replayed.error_probs <= 0.1 + 3 * replayed.error_probs_stderr)
    assert replayed.error_probs.max() > 0.05
    assert (replayed.mean_time > planned(kind).mean_time) == (noise > 1)
    sj.save(tmp_path / "plan.json", calibrated)
    assert_same_tree(sj.load_tuned(tmp_path / "plan.json").rule, calibrated.rule)


def test_calibration_fails_no_more_often_than_its_confidence_allows():
    """A fixed sample of t steps in noise of deviation 1.5 has known errors."""
    plans = (sj.calibrate(KEY, planned("design"), *recorded(seed, 120, 1.5)[:3], 0.8) for seed in range(20))
    errors = norm.sf(0.5 / np.sqrt(0.02 + 2.25 / np.array([plan.mean_time for plan in plans if plan.met])))
    assert len(errors) > 16
    assert np.sum(errors > 0.1) <= binom.isf(1e-3, 20, 0.2)


def test_too_few_trials_says_how_many_are_needed():
    with pytest.raises(sj.InputError, match="needs at least 29 trials"):  # 0.9**29 < 0.05
        sj.calibrate(KEY, planned("readings"), *recorded(count=40)[:3])


@pytest.mark.filterwarnings("ignore:The recordings contradict")
def test_mse_bounds_are_calibrated_only_with_the_true_x():
    plan, (*data, x) = planned("readings", 0.05), recorded(noise=1.4)
    assert "rest on the model" in sj.calibrate(KEY, plan, *data).reason
    calibrated = sj.calibrate(KEY, plan, *data, x=x)
    replayed = sj.replay(calibrated, *recorded(1, noise=1.4))
    assert calibrated.met
    assert "rest on the model" not in calibrated.reason
    assert np.all(replayed.mse <= 0.05 + 3 * replayed.mse_stderr)


def test_trials_with_no_label_are_left_out_and_the_rest_keep_their_places():
    ys, H, labels, x = recorded(count=60)
    with pytest.warns(sj.ResultWarning, match="1 trial with no label; 1 trial labelled 'NA'"):
        replayed = sj.replay(planned("design"), ys, H, [None, "NA", *(f"{label}.0" for label in labels[2:])], x)
    assert replayed.trial_indices.tolist() == list(range(2, 60))
    np.testing.assert_equal(replayed.mse, sj.replay(planned("design"), ys[2:], H, labels[2:], x[2:]).mse)


@pytest.mark.filterwarnings("ignore:float32 cannot hold this estimate")
def test_readings_far_from_zero_keep_their_signal(monkeypatch, tmp_path):
    """The plan's design has as many steps as there are trials, and gains that float32 would round."""
    (ys, _, labels, x), H = recorded(count=40), 1 + 0.3 * np.sin(np.arange(STEPS))[:, None, None]
    ys = ys + (H[:, 0] - 1) * x[:, None]
    near = sj.plan(KEY, MODEL, sj.Targets(0.1), H[:40])
    sj.save(
        tmp_path / "far.json", sj.plan(KEY, sj.LinearGaussian(1e9 + np.array([-0.5, 0.5]), 0.02), near.targets, H[:40])
    )
    far, readings = sj.load_tuned(tmp_path / "far.json"), ys + 1e9 * H[:, 0]
    expected = [int(near.run(y).decision) for y in ys]
    assert sj.replay(far, readings, None, labels).decisions.tolist() == expected
    monkeypatch.setattr(following, "_HOST_STEPS", 1)  # as for a long run
    with as_on_an_accelerator():
        assert sj.replay(far, readings, H, labels).decisions.tolist() == expected
    assert [int(far.run(y).decision) for y in readings[:8]] == expected[:8]
    assert jax.jit(far.run)(readings[0]).status == "invalid"  # the readings were rounded on the way in
