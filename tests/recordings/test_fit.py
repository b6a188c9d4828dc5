import numpy as np
import pytest

import sjde_jax as sj
from tests.oracles import gaussian
from tests.problems import assert_within

MEANS = np.array([[1.0, -0.5], [-1.0, 2.0]])
COVS, NOISE = np.array([[[0.5, 0.2], [0.2, 0.3]], [[1.0, -0.4], [-0.4, 0.6]]]), 0.7


def trials(count=4000, steps=6, rows=2, means=MEANS, covs=COVS, noise=NOISE, shared=False):
    rng, labels = np.random.default_rng(0), np.arange(count) % 2
    xs = np.stack([gaussian(rng, means[j], covs[j], count) for j in (0, 1)])[labels, np.arange(count)]
    Hs = rng.normal(size=(1 if shared else count, steps, rows, means.shape[1]))
    errors = gaussian(rng, np.zeros(rows, means.dtype), noise * np.eye(rows), count * steps)
    return (Hs @ xs[:, None, :, None])[..., 0] + errors.reshape(count, steps, rows), Hs[0] if shared else Hs, labels


def assert_recovered(model, readings, means=MEANS, covs=COVS, noise=NOISE, count=2000):
    """A trial tells of its x no better than least squares on its readings would, which bounds the standard errors."""
    spreads = np.diagonal(covs, axis1=1, axis2=2) + np.max(noise) * (6 if readings < 4 else 2) / readings
    assert_within(abs(model.means - means), 0, np.sqrt(spreads / count))
    assert_within(abs(model.covs - covs), 0, np.sqrt(2 * spreads[:, None] * spreads[..., None] / count))
    assert_within(model.noise_var, noise, noise * np.sqrt(np.size(noise) / count / max(readings - 2, 1 / 8)))


@pytest.mark.parametrize("shared", [False, True])
def test_known_parameters_are_recovered(shared):
    assert_recovered(sj.fit(*trials(shared=shared)), 12)


def test_ragged_trials_with_missing_readings():
    (ys, Hs, labels), rng = trials(steps=10), np.random.default_rng(1)
    ys, lengths = np.where(rng.random(ys.shape) < 0.2, np.nan, ys), rng.integers(5, 11, len(ys))
    ragged = ([one[:n] for one, n in zip(series, lengths, strict=True)] for series in (ys, Hs))
    assert_recovered(sj.fit(*ragged, labels), 10)


def test_trials_of_one_reading_for_two_parameters():
    assert_recovered(sj.fit(*trials(20_000, steps=1, rows=1)), 1, count=10_000)


def test_complex_data():
    means = MEANS * (1 + 0.5j)
    model = sj.fit(*trials(means=means))
    assert model.is_complex
    assert_recovered(model, 12, means)


def test_options():
    covs, noise = COVS * np.eye(2), np.array([0.3, 1.2])
    model = sj.fit(
        *trials(means=0 * MEANS, covs=covs, noise=noise), zero_means=True, diagonal=True, noise="per_channel"
    )
    assert not np.any(model.means)
    assert not np.any(model.covs[:, 0, 1])
    assert_recovered(model, 12, 0 * MEANS, covs, noise)


def test_few_trials_for_many_parameters_are_shrunk_and_it_says_so():
    with pytest.warns(sj.ResultWarning, match="shrunk towards its diagonal"):
        model = sj.fit(*trials(12, 20, means=np.zeros((2, 10)), covs=np.array([np.eye(10)] * 2)))
    assert np.linalg.eigvalsh(model.covs).min() > 0.02  # six trials alone would leave five directions at 0


def test_text_labels_are_sorted():
    ys, Hs, labels = trials(400)
    model = sj.fit(ys, Hs, np.array(["rest", "move"])[labels])
    assert model.labels == ("move", "rest")
    np.testing.assert_allclose(model.means[::-1], sj.fit(ys, Hs, labels).means, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ys, Hs, labels: (ys, Hs, 0 * labels), "two labels or more"),
        (lambda ys, Hs, labels: (ys, Hs, labels[1:]), "labels"),
        (lambda ys, Hs, labels: (ys, None, labels), "Hs is missing"),
        (lambda ys, Hs, labels: (ys, Hs[..., [0, 0]], labels), "do not observe every direction"),
        (lambda ys, Hs, labels: (Hs[..., 0], Hs, labels), "no noise to fit"),
    ],
)
def test_bad_recordings_are_named(change, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit(*change(*trials(40)))
