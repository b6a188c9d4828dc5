"""Monitors against published figures, against sums over every start, and against streams that are drawn here."""

import functools

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import sjde_jax as sj
from sjde_jax._core.pytree import replace
from sjde_jax.monitoring import slots
from tests.problems import KEY, ROOT, assert_within, general_pair, with_slow

STORED = ROOT / "tests" / "released" / "v5" / "monitors"
SHIFT = sj.LinearGaussian([0, 1], 0)


@functools.cache
def stored(name):
    return sj.load_monitor(STORED / f"{name}.json")


def at_threshold(monitor, threshold):
    return replace(monitor, _rule=replace(monitor._rule, log_threshold=np.float32(np.log(threshold))))


@pytest.mark.core
def test_the_published_run_length_and_delays():
    """Of R's spc, for Shiryaev-Roberts at A = 560.37. CUSUM's late delay at the same run length is 9.790."""
    monitor = at_threshold(stored("shift"), 560.37)
    late, at_once = (monitor.simulate(KEY, 2**17, quiet_steps=steps, progress=False) for steps in (100, 0))
    assert_within(late.run_length, 1000, late.run_length_stderr)
    assert_within(late.mean_delay, 9.644, late.mean_delay_stderr)
    assert_within(at_once.mean_delay, 11.144, at_once.mean_delay_stderr)
    assert late.mean_delay + 4 * late.mean_delay_stderr < 9.790


@pytest.mark.parametrize(("seed", "goal"), [(0, 1e3), (1, 1e3), (2, 1e9)])
def test_the_threshold_is_the_published_share_of_the_run_length(seed, goal):
    monitor = sj.monitor(jax.random.key(seed), SHIFT, goal, 1.0, progress=False)
    assert monitor.met
    assert 1 <= np.exp(monitor.log_threshold) / (0.56037 * goal) < 1.025
    assert_within(monitor.run_length, np.exp(monitor.log_threshold) / 0.56037, monitor.run_length_stderr)


def test_nearby_monitors_compile_nothing(compilations):
    sj.monitor(KEY, SHIFT, 300, 1.0, progress=False)
    compilations()
    sj.monitor(KEY, sj.LinearGaussian([0, 0.7], 0, 2.0), 1e5, 1.5, progress=False)
    assert compilations() == []


def test_a_run_length_that_cannot_be_resolved_says_so():
    monitor = sj.monitor(KEY, sj.LinearGaussian([0, 12], 0), 300, 1.0, progress=False)
    assert (monitor.met, monitor.mean_delay, monitor.run_length_stderr) == (True, 1, np.inf)


def test_a_change_that_is_too_faint_is_undecided():
    monitor = sj.monitor(KEY, sj.LinearGaussian([0, 0.01], 0), 1e6, 1.0, progress=False)
    assert (monitor.outcome, "max_delay" in monitor.reason) == ("undecided", True)


@pytest.mark.parametrize("levels", [2, 3, 7])
def test_a_lost_start_goes_to_one_that_is_younger_by_a_quarter_at_most(levels):
    starts = {}
    for step in range(1, 4 * slots.memory(levels)):
        slot, heir = (int(x) for x in slots.turnover(np.int32(step), levels))
        if slot in starts:
            assert 0 < starts[heir] - starts[slot] <= (step - starts[slot]) / 4
        starts[slot] = step
    assert len(starts) == slots.num_slots(levels)
    assert step - min(starts.values()) < slots.memory(levels)


def test_the_result_is_that_of_a_sum_over_every_start():
    """In eight steps no start is thinned. One reading is missing."""
    ys, rows = np.array([0.3, -0.8, 0.1, 1.4, np.nan, 0.9, 2.1, 1.2]), []
    for mean in (1, -1):
        for k in np.flatnonzero(~np.isnan(ys)):
            y = ys[k:][~np.isnan(ys[k:])]
            changed = stats.multivariate_normal(np.full(len(y), mean), np.eye(len(y)) + 0.09).logpdf(y)
            rows.append((changed - stats.norm.logpdf(y).sum(), (mean + 0.09 * y.sum()) / (1 + 0.09 * len(y)), k + 1))
    (weights, means, starts), result = np.transpose(rows), stored("either_way").run(ys)
    assert result.log_statistic == pytest.approx(special.logsumexp(weights) - np.log(2), abs=1e-5)
    assert (result.stopped, result.time, result.decision) == (False, 8, 1)
    assert result.change_time == starts[weights.argmax()]
    assert result.estimate == pytest.approx(special.softmax(weights[:7]) @ means[:7], abs=1e-5)


def correlated(rng, shape, share):
    noise = rng.normal(size=(shape[0], shape[1] + 100))
    return signal.lfilter([np.sqrt(1 - share**2)], [1, -share], noise)[:, 100:]


def random_gains(rng, after):
    H = rng.normal(size=after.shape)
    return H * after + rng.normal(size=H.shape), H[..., None, None]


def spread_before(rng, after):
    before, changed = rng.normal([[[0]], [[1.5]]], 0.1**0.5, (2, len(after), 1))
    return (np.where(after, changed, before) + rng.normal(size=after.shape),)


# A model, its design, and records from flags of the steps that are after the change.
STREAMS = {
    "strong": lambda: (sj.LinearGaussian([0, 4], 0), 1.0, lambda rng, after: (rng.normal(4 * after),)),
    "prior under H0": lambda: (sj.LinearGaussian([0, 1.5], 0.1), 1.0, spread_before),
    "binomial": lambda: (sj.Binomial([0.1, 0.2]), 20, lambda rng, after: (rng.binomial(20, 0.1 + 0.1 * after),)),
    "gamma": lambda: (
        sj.Poisson([2, ("gamma", 50, 10)]),
        1,
        lambda rng, after: (rng.poisson(np.where(after, rng.gamma(50, 0.1, (len(after), 1)), 2)),),
    ),
    "random": lambda: (SHIFT, lambda key, n: jax.random.normal(key, (n, 1, 1)), random_gains),
    "correlated": lambda: (
        sj.CorrelatedNoise(sj.LinearGaussian([0, 2], 0), 0.6),
        1.0,
        lambda rng, after: (2 * after + correlated(rng, after.shape, 0.6),),
    ),
    "fading": lambda: (
        sj.Drifting(sj.LinearGaussian([0, 0], [0, 3]), 0.9),
        1.0,
        lambda rng, after: (rng.normal(after * 3**0.5 * correlated(rng, after.shape, 0.9)),),
    ),
    "complex": lambda: (
        sj.LinearGaussian([0, 1j], 0),
        1.0,
        lambda rng, after: (1j * after + rng.normal(0, 0.5**0.5, (*after.shape, 2)) @ [1, 1j],),
    ),
    "general": lambda: (
        sj.GeneralModel(
            [sj.PointMass(0.0), sj.PointMass(1.0)],
            lambda key, x, H: x[0] + jax.random.laplace(key),
            lambda y, x, H: -abs(y - x[0]),
        ),
        None,
        lambda rng, after: (rng.laplace(1.0 * after),),
    ),
}


USUAL = ["strong", "binomial"]


@pytest.mark.parametrize("name", with_slow(USUAL, sorted(STREAMS.keys() - set(USUAL))))
def test_the_figures_are_those_of_the_deployed_monitor(name):
    (model, design, draw), rng = STREAMS[name](), np.random.default_rng(1)
    monitor = sj.monitor(KEY, model, 30, design, progress=False, quiet_steps=20, memory=32)
    run, steps = jax.jit(jax.vmap(monitor.run)), np.broadcast_to(np.arange(500), (4000, 500))
    quiet, changed = (np.asarray(run(*draw(rng, steps >= start)).time) for start in (500, 20))
    assert monitor.met
    assert monitor.run_length >= 30
    if monitor.mean_delay > 1.1:  # or else a shorter run length would gain next to nothing
        assert monitor.run_length < 30.3 + 6 * monitor.run_length_stderr  # the verdict's margin, and the search's
    for times, field in ((quiet, "run_length"), (changed[changed > 20] - 20, "mean_delay")):
        assert_within(times.mean(), getattr(monitor, field), stats.sem(times), getattr(monitor, f"{field}_stderr"))


@pytest.mark.slow
def test_targets_hold_at_true_alarms():
    model, rng = sj.LinearGaussian([0, 1, 2], [0, 0.09, 0.09]), np.random.default_rng(2)
    monitor = sj.monitor(KEY, model, 100, 1.0, sj.Targets(0.15, 0.12), progress=False, quiet_steps=30, memory=64)
    assert monitor.met
    assert max(row["achieved"] / row["target"] for row in monitor.table()) > 0.9
    for i in (1, 2):
        x = rng.normal(i, 0.3, (6000, 1))
        result = jax.jit(jax.vmap(monitor.run))(rng.normal(x * (np.arange(300) >= 30)))
        for field, values in (("error_probs", result.decision != i), ("mse", (result.estimate - x)[:, 0] ** 2)):
            claimed, stderr = (getattr(monitor.achieved, field + end)[i] for end in ("", "_stderr"))
            assert_within(np.mean(values[result.time > 30]), claimed, stats.sem(values[result.time > 30]), stderr)


def with_changes():
    return np.random.default_rng(3).normal(np.arange(1500) % 500 > 470).astype(np.float32)


@pytest.mark.core
@pytest.mark.compile_bound
@pytest.mark.parametrize("name", ["shift", "either_way"])
def test_run_stream_and_alarms_agree(name):
    monitor, ys = stored(name), with_changes()
    listed, first = monitor.alarms(ys), monitor.run(ys)
    latched, restarted = (jax.lax.scan(step, init(), ys)[1] for init, step in map(monitor.stream, (False, True)))
    assert len(listed.alarms.time) > 2
    for field in ("time", "change_time", "decision", "estimate"):
        found = getattr(listed.alarms, field)
        np.testing.assert_allclose(getattr(restarted, field)[restarted.stopped], found, 1e-5)
        np.testing.assert_allclose([getattr(first, field), getattr(latched, field)[-1]], [found[0]] * 2, 1e-5)
    assert listed.log_statistic[first.time] == pytest.approx(
        float(monitor.run(ys[first.time :][:1]).log_statistic), abs=1e-5
    )


@pytest.mark.compile_bound
def test_time_passes_two_to_the_31():
    (init, step), ys = stored("either_way").stream(), with_changes()[440:500]
    late = init()._replace(result=replace(init().result, time=np.int32(2**31 - 35)))
    usual, wrapped = (jax.lax.scan(step, state, ys)[0].result for state in (init(), late))
    assert (wrapped.stopped, wrapped.laps, wrapped.total_time) == (True, 1, int(usual.time) + 2**31 - 35)
    assert wrapped.time - wrapped.change_time == usual.time - usual.change_time


@pytest.mark.parametrize("name", with_slow(["either_way"], ["counts"]))
def test_a_stream_forgets_a_million_steps(name):
    """Its state depends on the latest readings alone, so no rounding can build up."""
    rng, monitor = np.random.default_rng(4), at_threshold(stored(name), 1e30)
    ys, (init, step) = (rng.poisson(3, 2**20) if name == "counts" else rng.normal(size=2**20)), monitor.stream()
    last = jax.jit(lambda ys: jax.lax.scan(lambda *both: (step(*both)[0], None), init(), ys)[0].result.log_statistic)
    assert last(ys) == pytest.approx(float(last(ys[-4096:])), abs=1e-4)


@pytest.mark.compile_bound
def test_a_gap_raises_no_alarm_and_an_impossible_reading_does():
    assert not stored("shift").run(np.r_[0.1, np.full(5000, np.nan), 0.1]).stopped
    with pytest.warns(sj.ResultWarning, match="too large"):
        result = stored("either_way").run([0.1, 1e30, 0.2])
    assert (result.stopped, result.time, result.decision) == (True, 2, -1)


@pytest.mark.compile_bound
def test_a_quiet_recording_is_checked():
    monitor, noise = stored("shift"), np.random.default_rng(5).normal(size=50_000)
    found = monitor.check(noise)
    assert found.holds
    assert found.run_length_interval[0] < monitor.run_length < found.run_length_interval[1]
    for one, ys in ((monitor, 1.2 * noise), (at_threshold(monitor, 1e9), noise[:3000] + 0.3)):
        with pytest.warns(sj.ResultWarning, match="falls short"):
            assert not one.check(ys).holds


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"run_length": 2}, "out of range"),
        ({"model": sj.UnknownNoise(SHIFT)}, "known noise"),
        ({"model": general_pair(num_particles=16)}, "quadrature"),
        ({"design": sj.Menu([1.0, 2.0])}, "menu"),
        ({"targets": sj.Targets([0.1, 0.1])}, "H0 is no change"),
        ({"targets": sj.Targets(mse_if_correct=0.1)}, "mse_if_correct"),
    ],
)
def test_what_cannot_be_monitored_is_refused(changes, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.monitor(KEY, **{"model": SHIFT, "run_length": 100, "design": 1.0} | changes)


@pytest.mark.parametrize(
    ("model", "before"),
    [
        (sj.LinearGaussian([0, 0.1], 0), 0),
        pytest.param(sj.LinearGaussian([0, 1.5], 0.3), 0.3, marks=pytest.mark.slow),
    ],
    ids=["faint", "prior under H0"],
)
def test_the_run_length_holds_where_the_stream_settles_slowly(model, before):
    monitor, rng = sj.monitor(KEY, model, 60, 1.0, progress=False, quiet_steps=5, memory=32), np.random.default_rng(4)
    alarms = jax.jit(jax.vmap(monitor.run))(rng.normal(rng.normal(0, before**0.5, (4000, 1)), 1, (4000, 480)))
    counted = alarms.time.sum() / alarms.stopped.sum()
    assert_within(counted, monitor.run_length, stats.sem(alarms.time), monitor.run_length_stderr)
