import jax
import numpy as np

import sjde_jax as sj
from tests.problems import KEY, assert_same_tree, assert_within, paper, random_rows

POINTS, TARGETS = sj.IndependentGaussian([-0.1, 0.1], 0), sj.Targets([0.1, 0.05])


def test_two_points_need_215_samples_and_run_stops_there(tmp_path):
    plan = sj.plan(KEY, POINTS, TARGETS, 1.0)
    assert (plan.met, plan.mean_time) == (True, 215)
    sj.save(tmp_path / "plan.json", plan)
    loaded = sj.load_tuned(tmp_path / "plan.json")
    assert_same_tree(loaded, plan)
    assert sj.run(jax.random.key(5), POINTS, loaded.weights, loaded.alpha, np.zeros(300), 1.0).time == 215


def test_a_short_horizon_is_told_from_targets_that_no_data_meet():
    assert sj.plan(KEY, POINTS, TARGETS, 1.0, max_time=100).outcome == "needs_more_time"
    hopeless = sj.plan(KEY, paper()[0], sj.Targets(0.005, mse=0.3), random_rows, 100)
    assert (hopeless.outcome, hopeless.mean_time) == ("impossible", np.inf)
    assert "no amount of data" in hopeless.reason
    assert_within(hopeless.scale, 0.007153 / 0.005, hopeless.scale_stderr)


def test_a_short_horizon_reports_the_factor_that_relaxes_a_conditional_bound():
    short = sj.plan(KEY, paper()[0], sj.Targets(0.2, mse_if_correct=0.2), np.eye(3), max_time=5)
    assert short.outcome == "needs_more_time"
    assert_within(short.scale, 3 / 7 / 0.2, short.scale_stderr)  # the MMSE at U = 5 I, over its bound


def test_a_plan_for_random_rows_holds_in_a_fresh_simulation():
    model, targets = paper()[0], sj.Targets([0.01, 0.05], mse=0.3)
    plan = sj.plan(KEY, model, targets, random_rows, 40, num_paths=512)
    study = sj.simulate(jax.random.key(1), model, plan.weights, plan.alpha, random_rows, 8000, 40)
    assert plan.met
    assert np.all(study.error_probs <= targets.error + 2 * study.error_probs_stderr)
    assert np.all(study.mse <= 0.3 + 2 * study.mse_stderr)
    assert study.mse.max() > 0.28  # and no samples are wasted
    assert_within(study.mean_time, plan.mean_time, study.mean_time_stderr, plan.mean_time_stderr)
