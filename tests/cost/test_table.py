import jax
import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY, assert_within, random_psd

RADIO, WEIGHTS = sj.radio.model(2, 0.5), sj.radio.weights()


@pytest.fixture(scope="module")
def table():
    return sj.radio.table(KEY, RADIO, WEIGHTS, max_energy=60)


@pytest.mark.compile_bound
def test_table_stops_radio_trials_when_the_online_estimate_does(table):
    pilots = jax.vmap(lambda key: sj.radio.random_pilots(RADIO)(key, 60))(jax.random.split(KEY, 20))

    def time(Hs, table=None):
        return sj.run(KEY, RADIO, WEIGHTS, 0.3, 0 * Hs, Hs, num_draws=2**14, table=table).time

    with_table = jax.jit(lambda table: jax.lax.map(lambda Hs: time(Hs, table), pilots))(table)
    assert np.mean(with_table == np.array([time(Hs) for Hs in np.asarray(pilots)])) >= 0.95


def test_look_ups_between_and_outside_grid_points(table):
    u = np.array([7.3, 7.3, 11.9, 11.9])
    online = sj.optimal_cost(KEY, RADIO, WEIGHTS, u)
    gaps = {how: table.with_lookup(how).cost(u)[0] - online.value for how in ("nearest", "interpolate", "conservative")}
    assert abs(gaps["interpolate"]) < abs(gaps["nearest"]) < 0.02
    assert gaps["conservative"] > 0
    assert np.isnan(table.cost(u * 10)[0])
    assert np.isnan(table.cost([1, 2, 3, 3])[0])  # a missing reading has untied two coordinates
    result = sj.run(KEY, RADIO, WEIGHTS, 0.3, np.zeros((1, 4)), np.sqrt(10 * u), table=table)
    online = sj.optimal_cost(KEY, RADIO, WEIGHTS, 10 * u)
    assert_within(result.cost, online.value, result.cost_stderr, online.stderr)


def test_conservative_look_up_of_a_general_U_never_understates():
    model, weights = sj.LinearGaussian([[1, 0], [-1, 0.5]], [0.5, 1]), sj.Weights([1, 1], 0.5)
    axes = [np.linspace(0, 12, 13), np.linspace(-6, 6, 13), np.linspace(0, 12, 13)]
    table, rng = (
        sj.build_table(KEY, model, weights, axes, lookup="conservative", num_draws=2**12),
        np.random.default_rng(0),
    )
    Us = np.array([2 * random_psd(rng, 2) for _ in range(100)])
    read = np.array([table.cost(one)[0] for one in Us])
    online = np.array([sj.optimal_cost(KEY, model, weights, one, 2**16).value for one in Us])
    assert np.isfinite(read).mean() > 0.6
    assert not np.any(read < online)
    assert np.nanmedian(np.abs([table.with_lookup("interpolate").cost(one)[0] for one in Us] / online - 1)) < 0.02


def test_a_huge_table_is_refused_with_its_size():
    with pytest.raises(sj.InputError, match="100,000,000 entries"):
        sj.build_table(KEY, RADIO, WEIGHTS, [np.arange(100)] * 4)


def test_save_and_load(table, tmp_path):
    path = tmp_path / "radio.npz"
    sj.save(path, table.with_lookup("nearest"))
    loaded = sj.load_table(path, RADIO, WEIGHTS)
    assert loaded.cost([3, 3, 4, 4]) == table.with_lookup("nearest").cost([3, 3, 4, 4])
    for model, weights in [
        (sj.radio.model(2, 0.6), WEIGHTS),
        (sj.radio.model(3), WEIGHTS),
        (RADIO, sj.radio.weights(1)),
    ]:
        with pytest.raises(sj.InputError, match="another model or other weights"):
            sj.load_table(path, model, weights)
    with np.load(path) as content:
        np.savez(tmp_path / "future.npz", **{**content, "format_version": 2})
    with pytest.raises(sj.InputError, match="format version 2"):
        sj.load_table(tmp_path / "future.npz", RADIO, WEIGHTS)
