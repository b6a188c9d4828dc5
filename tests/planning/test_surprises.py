"""Plans for models, readings and menus that are not as the planner would have them."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import sjde_jax as sj
from sjde_jax.planning.boundaries.counting import disagreement
from sjde_jax.planning.differentiating import _relative_error
from sjde_jax.sequential.tally import Labels, Report, Tally, sums_of
from tests.problems import KEY, assert_within, stored_plan

pytestmark = pytest.mark.compile_bound
READINGS = {"stop_on": "readings", "progress": False}


@pytest.mark.slow
def test_a_likelihood_that_disagrees_with_its_simulator_is_named_and_the_verdict_counts():
    points = [sj.PointMass(0.0), sj.PointMass(1.0)]
    model = sj.GeneralModel(
        points, lambda key, x, H: x + jax.random.normal(key, (1,)), lambda y, x, H: -((y - x) ** 2).sum()
    )
    with pytest.warns(sj.ResultWarning, match="log_likelihood disagrees with its observe"):
        plan = sj.plan(KEY, model, sj.Targets(0.05), None, 40, **READINGS)
    errors = np.mean(jax.jit(jax.vmap(plan.run))(np.random.default_rng(0).normal(size=(20_000, 40, 1))).decision)
    assert plan.met and errors < 0.05 + 4 * (0.05 / 20_000) ** 0.5


@pytest.mark.parametrize(("sharpness", "is_named"), [(1, False), (1.15, True), (0.85, True)])
def test_counting_tells_right_posteriors_from_wrong_ones(sharpness, is_named):
    """One reading, 3.3 deviations between the hypotheses."""
    for seed in range(10):
        truth = np.arange(200_000) % 2
        log_odds = 3.3 * (3.3 * (truth - 0.5) + np.random.default_rng(seed).normal(size=len(truth)))
        probs = 1 / (1 + np.exp(np.outer([sharpness, -sharpness], log_odds)))
        report = Report(1 * (log_odds > 0), {"loss": 0 * probs}, probs, true_loss=0.0 * truth)
        tally = Tally(sums_of(report, Labels(truth, np.arange(len(truth)) // 2 % 64, truth >= 0), (64, 2, 2)))
        assert (disagreement(tally, False) is not None) == is_named


def test_gaps_that_use_up_the_time_void_the_bounds():
    plan, ys = (
        sj.plan(KEY, sj.Binomial([0.02, 0.1]), sj.Targets([0.05, 0.1]), 20, 6, **READINGS),
        [1, np.nan, np.nan, 1, 1, 1],
    )
    with pytest.warns(sj.ResultWarning, match="no longer hold"):
        assert plan.run(ys, 20).incomplete
    assert not plan.run([1, np.nan, 5], 20).incomplete and not plan.run([1, 1, 1, 1, 1, 1], 20).incomplete
    assert jax.jit(plan.run)(np.array(ys)).incomplete
    with pytest.warns(sj.ResultWarning, match="In 1 of the trials: Missing readings"):
        sj.replay(plan, np.array([ys, [5] * 6]), None, [0, 1])


def test_a_group_with_no_readings_voids_the_bounds_and_scattered_gaps_do_not():
    plan, ys = stored_plan("mse"), np.full((30, 3), 1.0)
    scattered = np.where(np.arange(30)[:, None] % 3 == np.arange(3), np.nan, ys)
    assert plan.run(scattered).stopped and not plan.run(scattered).incomplete
    with pytest.warns(sj.ResultWarning, match="all but unseen"):
        assert plan.run(np.where(np.arange(3) == 1, np.nan, ys)).incomplete


def test_a_stream_takes_only_the_numbers_of_options():
    plan = stored_plan("menu")
    init, step = plan.stream()
    with pytest.raises(sj.InputError, match="numbers of options"):
        step(init(), 0.5, choice=-1)
    with pytest.raises(sj.InputError, match="numbers of options"):
        plan.run(np.ones(3), choices=[0, -1, 0])


def test_a_decision_that_every_trial_made_is_as_uncertain_as_those_that_none_did():
    curve = stored_plan("mse").operating_curve(KEY, [[5.0, 5, 5]], 500)
    assert curve.decisions[0, 0] == 1 and curve.decisions_stderr[0, 0] == curve.decisions_stderr[0, 1] > 1 / 500


@pytest.mark.slow
@pytest.mark.usefixtures("lax_ranks")
@pytest.mark.parametrize("is_sorted", [True, False])
def test_a_small_bank_of_questions_is_as_fast_in_any_order(is_sorted):
    """Its paths come in a few large lumps. By enumeration, a good fixed order with its best table takes 2.47."""

    def chance(x, H):
        return dist.Bernoulli(logits=2.5 * (x[0] - H))

    priors, listed = [dist.TruncatedNormal(high=-0.3), dist.TruncatedNormal(low=0.3)], np.linspace(-2.2, 2.2, 12)
    model = sj.GeneralModel(
        priors, lambda k, x, H: 1.0 * chance(x, H).sample(k), lambda y, x, H: chance(x, H).log_prob(y)
    )
    menu = sj.Menu(listed if is_sorted else listed[np.argsort(abs(listed))], repeat=False)
    plan = sj.plan(KEY, model, sj.Targets(0.08), menu, 12, **READINGS)
    assert plan.met and plan.mean_time < 2.8


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e6, 1e8])
def test_the_gradient_in_a_large_exposure_is_that_of_the_gaussian_limit(rate):
    limit = (
        sj.plan(KEY, sj.LinearGaussian([0, 1], 0), sj.Targets(0.05), 1.0, 60, **READINGS).gradient(KEY).design.item()
        / 2
    )
    found = sj.plan(KEY, sj.Poisson([rate, rate + rate**0.5]), sj.Targets(0.05), 1.0, 60, **READINGS).gradient(KEY)
    assert found.design_stderr < 0.03 * abs(limit)
    assert_within(found.design, limit, found.design_stderr)


def test_a_gradient_that_is_mostly_noise_is_known_to_be():
    noise = np.random.default_rng(0).normal(size=(16, 200))
    assert _relative_error(noise) > 0.2 and _relative_error(noise[:, 0]) > 0.2
    assert _relative_error(noise + 0.5) < 0.1 and _relative_error(0 * noise + 1) == 0
