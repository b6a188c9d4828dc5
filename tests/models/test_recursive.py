"""A user's model with a filter of its own, against conditioning the whole Gaussian record at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sjde_jax as sj
from tests.problems import KEY, assert_within

MEANS, PRIOR_VAR = np.array([-0.5, 0.5]), 0.2
WEIGHTS = sj.Weights([1, 1], 1)


class Fading(sj.RecursiveModel):
    """x keeps its prior, and forgets its past at the rate 1 - memory."""

    num_hypotheses, num_params, H_shape = 2, 1, ()

    def __init__(self, memory):
        self.memory = memory

    def sample_prior(self, key, hypothesis):
        return jnp.asarray(MEANS)[hypothesis] + PRIOR_VAR**0.5 * jax.random.normal(key, (1,))

    def sample_transition(self, key, hypothesis, x):
        mean = jnp.asarray(MEANS)[hypothesis]
        return (
            mean + self.memory * (x - mean) + (1 - self.memory**2) ** 0.5 * (self.sample_prior(key, hypothesis) - mean)
        )

    def sample_reading(self, key, hypothesis, x, H):
        return H * x[0] + jax.random.normal(key)

    def initial_state(self):
        return MEANS, PRIOR_VAR, np.zeros(2)

    def predict(self, state):
        means, variance, log_evidence = state
        return MEANS + self.memory * (means - MEANS), PRIOR_VAR + self.memory**2 * (variance - PRIOR_VAR), log_evidence

    def condition(self, state, y, H):
        means, variance, log_evidence = state
        spread, surprises = 1 + H * H * variance, y - H * means
        log_evidence = log_evidence - surprises**2 / spread / 2
        return means + variance * H * surprises / spread, variance / spread, log_evidence - log_evidence.max()

    def posterior_in(self, state):
        means, variance, log_evidence = state
        return sj.Posterior(means[:, None], jnp.full((2, 1, 1), variance), jnp.full(2, variance), log_evidence)


def conditioned(memory, ys, Hs):
    """The last x's means and variance, and the log likelihood ratio."""
    seen, times = ~np.isnan(ys), np.arange(len(ys))
    of_x, rows = PRIOR_VAR * memory ** abs(times[:, None] - times), np.diag(Hs)[seen]
    of_y = rows @ of_x @ rows.T + np.eye(seen.sum())
    gain = np.linalg.solve(of_y, rows @ of_x[-1])
    logs = [stats.multivariate_normal.logpdf(ys[seen], mean * Hs[seen], of_y) for mean in MEANS]
    return (
        [mean + gain @ (ys - mean * Hs)[seen] for mean in MEANS],
        PRIOR_VAR - gain @ rows @ of_x[-1],
        logs[1] - logs[0],
    )


@pytest.mark.compile_bound
def test_every_way_to_the_posterior_agrees_with_conditioning_on_the_whole_record():
    model, (ys, Hs) = Fading(0.8), np.random.default_rng(0).normal(size=(2, 12))
    ys[[0, 4, 11]] = np.nan
    init, step = sj.stream(KEY, model, WEIGHTS, None, rule=sj.baselines.FixedSample(5))
    updated, streamed = model.init(), init()
    for y, H in zip(ys, Hs, strict=True):
        updated = model.update(updated, y, H)
    streamed = jax.lax.scan(lambda state, item: (step(state, *item)[0], None), init(1.0), (ys, Hs))[0]
    for found in (updated, streamed.stats, model.statistics(ys, Hs)):
        posterior = model.posterior(found)
        for got, expected in zip(
            (posterior.means[:, 0], posterior.mmse[0], np.diff(posterior.log_evidence)),
            conditioned(0.8, ys, Hs),
            strict=True,
        ):
            np.testing.assert_allclose(got, expected, atol=1e-5)
        assert found.time == 12
        np.testing.assert_allclose(found.information, Hs[~np.isnan(ys)], rtol=1e-6)
    result = sj.run(KEY, model, WEIGHTS, None, ys, Hs, rule=sj.baselines.FixedSample(5))
    means, _, log_ratio = conditioned(0.8, ys[:5], Hs[:5])
    for one in (result, streamed.result):
        np.testing.assert_allclose(one.estimate, means[int(log_ratio > 0)], atol=1e-5)


@pytest.mark.compile_bound
def test_the_posterior_has_a_gradient_in_the_readings():
    model, ys = Fading(0.8), np.array([0.3, np.nan, -0.2])
    slopes = jax.grad(lambda ys: model.posterior(model.statistics(ys, 1.0)).means[1, 0])(ys)
    means = np.array([conditioned(0.8, ys + change, np.ones(3))[0][1] for change in np.eye(4, 3)])
    np.testing.assert_allclose(slopes, means[:3] - means[3], atol=1e-6)


@pytest.mark.compile_bound
def test_a_stream_runs_far_beyond_max_steps_in_a_state_of_one_size():
    model, ys = Fading(0.8), np.random.default_rng(1).normal(size=50_000)
    init, step = sj.stream(KEY, model, WEIGHTS, None, rule=sj.baselines.FixedSample(len(ys)))
    state = jax.lax.scan(lambda state, y: (step(state, y, 1.0)[0], None), init(1.0), ys)[0]
    assert (state.result.status, state.result.time) == ("stopped", len(ys))
    np.testing.assert_allclose(
        model.posterior(state.stats).means[:, 0], conditioned(0.8, ys[-60:], np.ones(60))[0], atol=1e-5
    )
    with pytest.raises(sj.InputError, match="Raise max_steps"):
        _ = state.stats.information


def test_simulated_losses_are_of_the_x_at_the_stop():
    """With one decision free of charge, the loss under it is the filter's own variance."""
    model, weights = Fading(0.5), sj.Weights([0, 1e3], [0, 1])
    expected = conditioned(0.5, np.zeros(6), np.full(6, 3.0))[1]
    study = sj.simulate(KEY, model, weights, None, 3.0, 20_000, rule=sj.baselines.FixedSample(6))
    cost = sj.optimal_cost(KEY, model, weights, np.full(6, 3.0), 2**14)
    for found in (study, cost):
        assert_within(found.mse[1], expected, found.mse_stderr[1])


@pytest.mark.slow
def test_a_plan_on_the_readings_is_nearly_as_fast_as_the_exact_one_and_keeps_its_bounds():
    arguments, options = (sj.Targets(0.2), 1.0, 30), {"stop_on": "readings", "progress": False}
    plan, exact = (
        sj.plan(KEY, model, *arguments, **options) for model in (Fading(1.0), sj.LinearGaussian(MEANS, PRIOR_VAR))
    )
    study = plan.simulate(jax.random.key(1), 100_000, truth=exact.model)
    assert plan.met
    assert np.all(study.error_probs < 0.2 + 3 * study.error_probs_stderr)
    assert plan.mean_time < 1.1 * exact.mean_time


def test_a_state_that_changes_its_shape_is_named():
    class Growing(Fading):
        def condition(self, state, y, H):
            return jnp.r_[state[0], y], *state[1:]

    with pytest.raises(sj.InputError, match=r"condition turned a state of .*\[2\].*\[3\]"):
        Growing(0.5).statistics([1.0], 1.0)
