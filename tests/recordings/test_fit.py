import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax._core.arrays import double_precision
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


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_changes_only_as_it_should(seed):
    """Shuffled trials, new names, a rescaled channel and a regressor's new origin, all at once."""
    rng = np.random.default_rng(seed)
    count, rows = 2 * rng.integers(15, 60), rng.integers(1, 4)
    _, Hs, labels = trials(count, rng.integers(4, 9), rows, shared=bool(seed % 2))
    Hs[..., 0] = 1
    ys = (Hs @ (MEANS[labels] + rng.normal(size=(count, 2)))[:, None, :, None])[..., 0]
    ys += np.where(rng.random(ys.shape) < 0.1 * (seed % 3), np.nan, rng.normal(size=ys.shape))
    order, units, origin = rng.permutation(count), 10 ** rng.uniform(-12, 6, rows), 10 ** rng.uniform(2, 5)
    moved = (Hs + np.array([0, origin])) * units[:, None]
    with double_precision(True):
        plain = sj.fit(ys, Hs, labels, noise="per_channel")
        changed = sj.fit(
            (ys * units)[order],
            moved if seed % 2 else moved[order],
            np.array(["z", "a"])[labels[order]],
            noise="per_channel",
        )
    back = np.array([[1, origin], [0, 1]])
    np.testing.assert_allclose(np.asarray(changed.noise_var) / units**2, plain.noise_var, rtol=1e-6)
    np.testing.assert_allclose(np.asarray(changed.means)[::-1] @ back.T, plain.means, atol=1e-6)
    np.testing.assert_allclose(
        back @ np.asarray(changed.covs)[::-1] @ back.T, plain.covs, atol=1e-14 * origin**2 + 1e-6
    )


def test_an_origin_that_float32_cannot_serve_is_named():
    ys, _, labels = trials(200, 10, 1)
    near, far = (np.c_[np.ones(10), origin + np.arange(10)][:, None] for origin in (0, 1.7e9))
    with pytest.warns(sj.ResultWarning) as caught:
        model = sj.fit(ys, far, labels)
    assert "Column 2 of H is far from zero for its spread: subtract about 1700000004.5" in str(caught[-1].message)
    np.testing.assert_allclose(model.noise_var, sj.fit(ys, near, labels).noise_var, rtol=1e-6)


def test_channels_in_unlike_units_are_named():
    ys, Hs, labels = trials(200)
    with pytest.warns(sj.ResultWarning, match=r"noise of channel 2 is .* that of channel 1.*per_channel"):
        sj.fit(ys * [1e-8, 1], Hs * np.array([[1e-8], [1]]), labels)


@pytest.mark.parametrize("level", [0.0, 7.5, np.nan])
@pytest.mark.parametrize("noise", ["scalar", "per_channel"])
@pytest.mark.parametrize("H", [np.eye(3), np.ones((3, 1))], ids=["own x", "one x"])
def test_a_flat_channel_changes_nothing(H, noise, level):
    labels = np.arange(100) % 2
    ys = labels[:, None, None] + np.random.default_rng(0).normal(size=(100, 12, 3))
    flat = np.where([False, False, True], level, ys)
    with pytest.warns(sj.ResultWarning, match="channel 3, which is flat"):
        model = sj.fit(flat, H, labels, noise=noise)
    without = sj.fit(ys[..., :2], H[:2, :2], labels, noise=noise)
    expected = without.posterior(without.statistics(ys[0, :, :2], H[:2, :2])).log_evidence
    for record in (flat[0], ys[0]):  # also if it comes back to life
        np.testing.assert_allclose(
            np.diff(model.posterior(model.statistics(record, H)).log_evidence), np.diff(expected), atol=1e-3
        )


def test_flat_stretches_and_empty_trials_are_missing_readings(capsys):
    ys, Hs, labels = trials(100, 10)
    dead, blank = ys.copy(), ys.copy()
    dead[:7, :, 1], dead[9], blank[:7, :, 1] = 0, np.nan, np.nan
    with pytest.warns(
        sj.ResultWarning, match=r"1 trial with no readings.*channel 2, which is flat or empty in 7 trials"
    ):
        model = sj.fit(dead, Hs, labels)
    assert "Fitted 99 trials of 10 steps and 2 channels. Classes: 0 (50), 1 (49)." in capsys.readouterr().err
    np.testing.assert_array_equal(model.covs, sj.fit(*(np.delete(x, 9, 0) for x in (blank, Hs, labels))).covs)


def test_as_many_trials_as_steps():
    rng, gains, labels = np.random.default_rng(0), np.linspace(0.5, 3, 30)[:, None, None], np.arange(30) % 2
    noise = rng.normal(size=(30, 30, 1))
    for signal, explicit in ((gains, gains[:, None]), (gains[:, 0], gains[None])):
        ys = 3 * signal * (1 + labels[:, None, None]) + noise
        for Hs in (gains, list(gains), gains.ravel()):
            assert sj.fit(ys, Hs, labels).noise_var == sj.fit(ys, explicit, labels).noise_var
        assert_within(sj.fit(ys, explicit, labels).noise_var, 1, (2 / 870) ** 0.5)
    with pytest.warns(sj.ResultWarning, match="may be the 30 trials or their steps, and is taken as one for each step"):
        sj.fit(noise, gains, labels)


def test_designs_that_do_not_match_the_trials_are_named():
    ys, Hs, labels = trials(40)
    with pytest.warns(sj.ResultWarning, match="39 entries, but there are 40 trials of 6 steps"):
        sj.fit(ys, list(Hs[1:, 0]), labels)
    with pytest.raises(sj.InputError, match=r"each of the 40 trials.*39 entries"):
        sj.fit(ys, list(Hs[1:]), labels)
    with pytest.raises(sj.InputError, match="Trial 3 does not fit its entry of Hs"):
        sj.fit(ys, [H[: 4 if k == 3 else None] for k, H in enumerate(Hs)], labels)
