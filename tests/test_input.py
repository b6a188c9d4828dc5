"""Bad input is refused with the argument's name, the cause and a remedy; traced bad input gives NaN."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, MEANS, ROOT, U, paper

pytestmark = pytest.mark.compile_bound
MODEL, WEIGHTS = paper()
SKEW = np.triu(np.ones((3, 3)))
INDEFINITE = np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.LinearGaussian(MEANS, [np.eye(2)] * 2), r"covs\[0\] has shape \(2, 2\), but needs"),
        (lambda: sj.LinearGaussian(MEANS, [1, 1, 1]), "covs has 3 entries.*Give one entry per"),
        (lambda: sj.LinearGaussian(MEANS, [1, SKEW]), r"covs\[1\] is not symmetric. Check"),
        (lambda: sj.LinearGaussian(MEANS, [INDEFINITE * 1e-12, 1]), r"covs\[0\] is not positive semidefinite"),
        (lambda: sj.LinearGaussian([[1, np.nan], [0, 0]], 1), r"means\[0, 1\] = nan is not finite. Replace"),
        (lambda: sj.LinearGaussian([[1, 2], [0]], 1), "means is not a rectangular"),
        (lambda: sj.LinearGaussian([[1, 2]], 1), "means describes 1 hypothesis.*at least 2"),
        (lambda: sj.LinearGaussian(MEANS, 1, -1), "noise_var = -1 is negative. Use"),
        (lambda: sj.LinearGaussian(MEANS, 1, 0), "noise_var = 0 is zero"),
        (lambda: sj.LinearGaussian(MEANS, 1, np.ones((2, 2))), "noise_var is singular"),
        (lambda: sj.LinearGaussian(MEANS, 1, fixed_estimates={2: 0}), "fixed_estimates = 2 is out of range"),
        (lambda: sj.IndependentGaussian(MEANS, [1, -1]), r"variances\[1\].* is negative"),
        (lambda: sj.IndependentGaussian(MEANS, 1, U), "noise_var is not diagonal.*Use sj.LinearGaussian"),
        (lambda: sj.MultiMatrixGaussian(np.ones((2, 4, 2)), MEANS, 1), "matrices has shape"),
        (lambda: sj.Weights([1, -1]), r"a\[1\] = -1 is negative"),
        (lambda: sj.Weights([1, 1], np.ones((3, 3))), "b has shape"),
        (lambda: MODEL.update(MODEL.init(), np.inf, [1, 1, 1]), "y = inf is infinite. Mark a missing reading"),
        (lambda: MODEL.update(MODEL.init(), 1j, [1, 1, 1]), "y is complex.*is_complex=True"),
        (lambda: MODEL.update(MODEL.init(), [1, 2], [1, 1, 1]), "y has shape"),
        (lambda: MODEL.update(MODEL.init(), 1, [1, np.nan, 1]), r"H\[1\] = nan is not finite"),
        (lambda: MODEL.update(MODEL.init(), 1), "H is missing"),
        (lambda: MODEL.posterior(sj.LinearGaussian([0, 1], 1).init()), "stats were not made by"),
        (lambda: MODEL.statistics(np.ones(5), np.ones((4, 3))), "Hs has shape"),
        (lambda: sj.optimal_cost(0, MODEL, WEIGHTS, U), "key must be.*jax.random.key"),
        (lambda: sj.optimal_cost(KEY, MODEL, WEIGHTS, SKEW), r"information \(U\) is not symmetric"),
        (lambda: sj.optimal_cost(KEY, MODEL, WEIGHTS, [1e7, -1e-3, 1]), r"\(U\) is not positive semidefinite"),
        (lambda: sj.optimal_cost(KEY, MODEL, WEIGHTS, U, 2**40), "num_draws.*out of range"),
        (lambda: sj.optimal_cost(KEY, MODEL, sj.Weights([1, 1, 1]), U), "the model has 2 hypotheses"),
        (lambda: sj.run(KEY, MODEL, WEIGHTS, -1, [1], [1, 1, 1]), "alpha = -1 is negative"),
        (lambda: sj.simulate(KEY, MODEL, WEIGHTS, 0.3), "design is missing"),
        (lambda: sj.simulate(KEY, MODEL, WEIGHTS, 0.3, lambda key, n: np.ones((n, 2))), "design.*has shape"),
        (lambda: sj.Targets(), "no bound"),
        (lambda: sj.Targets(error=5), "not percentages"),
        (lambda: sj.Targets(error=[0, 0.1]), r"error\[0\] = 0 is zero"),
        (lambda: sj.tune(KEY, MODEL, sj.Targets(error=[0.1] * 3), U), "targets.error has shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def test_traced_bad_input_gives_no_plausible_number():
    @jax.jit
    def results(a, cov, noise, information):
        model, weights = sj.LinearGaussian(MEANS, [cov, 1], noise), sj.Weights(a, 1)
        decision = sj.decide(model, weights, model.update(model.init(), 1, [1, 1, 1])).decision
        return sj.optimal_cost(KEY, model, weights, information, 64).value, decision

    good = [np.ones(2), U, 1.0, U]
    assert np.isfinite(results(*good)[0])
    for k, bad in [(0, np.array([1.0, -1])), (1, INDEFINITE * 1.0), (1, SKEW), (2, -1.0), (3, INDEFINITE * 1.0)]:
        value, decision = results(*good[:k], bad, *good[k + 1 :])
        assert np.isnan(value)
        assert decision == -1 or k == 3


def test_a_matrix_beyond_float32_is_warned_about():
    with pytest.warns(sj.ResultWarning, match="ill-conditioned for float32"):
        sj.LinearGaussian(MEANS, [1e8 * np.ones((3, 3)) + np.eye(3), 1])


def test_every_public_name_loads_and_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from sjde_jax import *; "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, timeout=300)
