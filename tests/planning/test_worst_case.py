"""Errors that hold at every stated value. The oracles follow the deployed plan through every sum."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import sjde_jax as sj
from sjde_jax.planning.worst_case.values import shared_value
from tests.problems import KEY, ROOT, assert_within, with_slow

S, READINGS = sj.Segment, {"stop_on": "readings", "progress": False}
AROUND_ZERO, TWO_SIDED = sj.LinearGaussian([0, 0], [0, 0.25]), sj.Targets([0.05, 0.1], at=[None, [-0.3, 0.3]])
RATES = sj.Binomial([["beta", 2, 18], ["beta", 8, 12]])
STORED = ROOT / "tests" / "released" / "v5" / "plans"


def decides_one(plan, xs):
    """Its chance at each rate, by following the printed table through the binomial sums."""
    found, stops = [], plan.boundary().table()
    for x in xs:
        going, total = np.ones(1), 0.0
        for time in range(1, plan.max_time + 1):
            going = np.convolve(going, [1 - x, x])
            for row in (row for row in stops if row["time"] == time):
                ends = (np.arange(len(going)) >= row["low"]) & (np.arange(len(going)) <= row["high"])
                total, going = total + row["decision"] * going[ends].sum(), going * ~ends
        found.append(total)
    return np.array(found)


@pytest.mark.core
def test_exact_plans_take_the_least_time():
    """The least times are by dynamic programming in float64."""
    two_sided = sj.plan(KEY, AROUND_ZERO, TWO_SIDED, 1.0, 160, looks=range(32, 161, 32), **READINGS)
    targets = sj.Targets([0.05, 0.2], at=[[-0.3, 0.5], None])
    equivalence = sj.plan(KEY, sj.LinearGaussian([0, 0], [0.25, 0]), targets, 1.0, 120, **READINGS)
    assert two_sided.met and equivalence.met
    np.testing.assert_allclose([two_sided.mean_time, equivalence.mean_time], [72.94, 40.79], rtol=3e-4)
    assert 0.999 < equivalence.lower_bound(KEY).value / equivalence.mean_time <= 1


def test_an_error_holds_along_a_segment_and_its_worst_value_is_reported():
    plan = sj.plan(KEY, RATES, sj.Targets([0.05, 0.1], at=[S(0.02, 0.15), S(0.3, 0.6)]), 1, 100, **READINGS)
    errors = decides_one(plan, np.linspace(0.02, 0.15, 9)), 1 - decides_one(plan, np.linspace(0.3, 0.6, 9))
    assert plan.met and 22.33 < plan.mean_time < 1.002 * 22.34
    np.testing.assert_allclose(plan.worst.error_probs, np.max(errors, 1), rtol=1e-5)
    assert np.all(np.max(errors, 1) <= [0.05, 0.1])
    assert [row["at"] for row in plan.table()] == [[0.15], [0.3]]


def test_a_peak_inside_a_segment_gets_a_price():
    """H1's prior has an atom in the middle of H0's segment, so its ends are not the worst."""
    model, targets = sj.Binomial([0.3, ["points", [0.3, 0.9], [1, 3]]]), sj.Targets([0.2, 0.3], at=[S(0.1, 0.5), None])
    plan = sj.plan(KEY, model, targets, 1, 30, **READINGS)
    worst = decides_one(plan, np.linspace(0.1, 0.5, 201)).max()
    assert plan.met and worst <= 0.2
    np.testing.assert_allclose(plan.worst.error_probs[0], worst, rtol=1e-4)


def test_a_fixed_sample_has_the_textbook_size():
    plan = sj.plan(KEY, AROUND_ZERO, TWO_SIDED, 1.0, 300)
    assert plan.mean_time == pytest.approx(np.ceil(((stats.norm.isf(0.025) + stats.norm.isf(0.1)) / 0.3) ** 2))
    assert [int(plan.run(np.r_[gap, np.zeros(200)]).time) for gap in ([], [np.nan])] == [117, 118]
    assert sj.plan(KEY, AROUND_ZERO, TWO_SIDED, 1.0, 100, **READINGS).outcome == "needs_more_time"


def test_an_mse_is_held_beside_the_errors():
    targets = sj.Targets([0.05, 0.1], [None, 0.05], at=[None, [S(-2, -0.6), S(0.6, 2)]])
    plan = sj.plan(KEY, AROUND_ZERO, targets, 1.0, 50, **READINGS)
    rng, run = np.random.default_rng(0), jax.jit(jax.vmap(plan.run))
    x = rng.normal(0, 0.5, (20_000, 1))
    losses = (run(rng.normal(x, 1, (20_000, 50))).estimate - x)[:, 0] ** 2
    misses = run(rng.normal(-0.6, 1, (20_000, 50))).decision == 0
    assert plan.met
    assert_within(
        [losses.mean(), misses.mean()], [0.05, plan.worst.error_probs[1]], [stats.sem(losses), stats.sem(misses)]
    )


def phases(rng, x, count):
    return (x + rng.normal(0, 0.5**0.5, (count, 30, 2)) @ [1, 1j],)


def random_gains(rng, x, count):
    return (H := rng.normal(size=(count, 30, 1))) * x + rng.normal(size=H.shape), H[..., None]


# A model, the stated values of H1, the design, and records at one x.
SIMULATED = {
    "phase": (sj.LinearGaussian([0j, 0], [0, 1]), np.exp(2j * np.pi * np.arange(8) / 8), 1.0, phases),
    "random": (AROUND_ZERO, S(1, 3), lambda key, n: jax.random.normal(key, (n, 1, 1)), random_gains),
    "line": (
        sj.IndependentGaussian([[0, 0], [0, 1.2]], [[0, 0], [1, 0.1]]),
        S([-2, 1], [2, 1.4]),
        [1.0, 1.0],
        lambda rng, x, count: (rng.normal(x, 1, (count, 30, 2)),),
    ),
}


@pytest.mark.parametrize("name", with_slow(["phase"], ["random", "line"]))
def test_a_simulated_plan_errs_as_it_says_at_its_worst_value(name):
    (model, values, design, records), rng = SIMULATED[name], np.random.default_rng(1)
    plan = sj.plan(KEY, model, sj.Targets([0.02, 0.1], at=[None, values]), design, 30, **READINGS)
    run, claimed = jax.jit(jax.vmap(plan.run)), [(row["achieved"], row["stderr"]) for row in plan.table()]
    assert plan.met and claimed[1][0] > 0.09
    for i, x in enumerate((0 * plan.worst.values[1], plan.worst.values[1])):
        errors = run(*records(rng, x, 40_000)).decision != i
        assert_within(errors.mean(), *claimed[i], stats.sem(errors))


def test_segments_touch_only_where_they_do():
    rng = np.random.default_rng(0)
    for size in (1, 2, 3) * 20:
        x, (u, v), (s, t) = rng.normal(size=size), rng.normal(size=(2, size)), rng.uniform(size=2)
        first, second = np.array([[x - s * u, x + (1 - s) * u]]), np.array([[x - t * v, x + (1 - t) * v]])
        assert shared_value(first, second) is not None
        assert shared_value(first, second + 20 * u / np.linalg.norm(u)) is None


@pytest.mark.parametrize(
    ("model", "at", "cause"),
    [
        (RATES, [S(0.02, 0.3), S(0.25, 0.6)], "overlap at x = 0.25"),
        (RATES, [[0.1, 0.3], S(0.25, 0.6)], "overlap at x = 0.3"),
        (RATES, [S(0.02, 0.1), S(0.3, 1.2)], "reaches 1.2, but x is a probability"),
        (RATES, [S(0.02, 0.1)], "1 entries, but there are 2"),
        (RATES, [[], 0.4], "is empty"),
        (RATES, S(0.02, 0.1), "one entry for each hypothesis"),
        (RATES, [np.linspace(0, 0.1, 10**6), 0.4], "limit is 256"),
        (RATES, [S([0.1, 0.1], [0.2, 0.2]), 0.4], "one row for each x"),
        (AROUND_ZERO, [None, S(-1, 1)], "hypothesis 0 itself"),
        (sj.Drifting(AROUND_ZERO, 0.9), [None, 1.0], "need the likelihood at any x"),
    ],
)
def test_bad_values_are_refused_with_their_cause(model, at, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.plan(KEY, model, sj.Targets(0.1, at=at), 1, 50, **READINGS)


def test_what_takes_only_averages_says_so():
    plan, stated = sj.load_tuned(STORED / "two_sided.json"), sj.Targets([None, 0.1], at=[None, 1.0])
    calls = {
        "tune takes only": lambda: sj.tune(KEY, AROUND_ZERO, TWO_SIDED, 4.0),
        "monitor takes only": lambda: sj.monitor(KEY, AROUND_ZERO, 100, 1.0, stated),
        "on a menu": lambda: sj.plan(KEY, AROUND_ZERO, stated, sj.Menu([1.0, 2.0]), 9, **READINGS),
        "no gradient": lambda: plan.prices(KEY),
        "only their plan's rule": lambda: sj.optimal_cost(KEY, plan.model, plan.weights, 4.0),
        "has no bound": lambda: sj.plan(KEY, AROUND_ZERO, sj.Targets([0.1, None], at=[None, 1.0]), 1.0),
    }
    for cause, call in calls.items():
        with pytest.raises(sj.InputError, match=cause):
            call()


@pytest.mark.parametrize("name", ["two_sided", "two_arms"])
def test_a_stored_plan_keeps_its_values_and_refuses_damage(name, tmp_path):
    content, path = json.loads((STORED / f"{name}.json").read_text("utf-8")), tmp_path / "plan.json"
    sj.save(path, sj.load_tuned(STORED / f"{name}.json"))
    again = json.loads(path.read_text("utf-8"))
    assert [again[field] for field in ("targets", "worst")] == [content[field] for field in ("targets", "worst")]
    for field in ("points", "shares", "hypotheses", "knots"):
        stated = content["procedure"]["stated"] | {field: None}
        path.write_text(json.dumps(content | {"procedure": content["procedure"] | {"stated": stated}}), "utf-8")
        with pytest.raises(sj.InputError, match="damaged"):
            sj.load_tuned(path)


def test_a_sweep_tells_a_segment_from_its_ends(tmp_path):
    def problem(values):
        return lambda error: {
            "model": RATES,
            "targets": sj.Targets(error, at=[0.1, values]),
            "design": 5,
            "max_time": 20,
        }

    assert sj.sweep(KEY, problem(S(0.4, 0.6)), {"error": [0.1]}, tmp_path, progress=False).results[0].met
    with pytest.raises(sj.InputError, match="another key, grid or problem"):
        sj.sweep(KEY, problem([0.4, 0.6]), {"error": [0.1]}, tmp_path, progress=False)
