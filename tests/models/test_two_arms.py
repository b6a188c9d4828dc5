import json

import jax
import numpy as np
import pytest
from scipy import special, stats

import sjde_jax as sj
from sjde_jax.cli import main
from tests.arms import true_figures
from tests.problems import KEY, ROOT, assert_within, stored_plan

S = sj.Segment
SAME, LIFTED = S([0.1, 0.1], [0.3, 0.3]), S([0.1, 0.22], [0.3, 0.46])


@pytest.mark.core
@pytest.mark.parametrize("family", [sj.Binomial, sj.Poisson])
def test_a_segments_posterior_is_that_of_a_fine_grid(family):
    rng, places = np.random.default_rng(0), (np.arange(100_000)[:, None] + 0.5) / 100_000
    for k in range(12):
        sizes, ends = np.round(10 ** (k / 2) * np.array([1, 3])), 10 ** rng.uniform(-2.5, -0.1, (2, 2))
        ends[0] *= k % 4 > 0
        xs = ends[0] + places * (ends[1] - ends[0])
        law = (
            (lambda x, n=sizes: stats.binom(n.astype(int), x))
            if family is sj.Binomial
            else (lambda x, n=sizes: stats.poisson(n * x))
        )
        y, model = law(xs[[0, -1, 30_000][k % 3]]).rvs(random_state=rng), family([S(*ends), ends[1]])
        found, logs = model.posterior(model.statistics([y], sizes)), law(xs).logpmf(y).sum(1)
        odds, covs = special.logsumexp(logs) - np.log(len(xs)), np.cov(xs.T, aweights=special.softmax(logs), ddof=0)
        np.testing.assert_allclose(-np.diff(found.log_evidence), odds - law(ends[1]).logpmf(y).sum(), 1e-4, 2e-3)
        np.testing.assert_allclose(found.means[0], special.softmax(logs) @ xs, atol=0.01 * covs.trace() ** 0.5)
        np.testing.assert_allclose(found.covs[0], covs, rtol=0.01)


def test_independent_arms_are_two_models_and_either_may_be_missing():
    ys, Hs = np.array([[3, 5], [np.nan, 4]]), np.array([[20, 30], [np.nan, 30]])
    both = sj.Binomial([[0.1, 0.2], [["beta", 2, 18], ["beta", 3, 17]]])
    apart = [sj.Binomial([0.1, ["beta", 2, 18]]), sj.Binomial([0.2, ["beta", 3, 17]])]
    stepped = both.update(both.update(both.init(), ys[0], Hs[0]), ys[1], Hs[1])
    own = [model.posterior(model.statistics(ys[:, k], Hs[:, k])) for k, model in enumerate(apart)]
    for found in map(both.posterior, (stepped, both.statistics(ys, Hs))):
        np.testing.assert_allclose(found.log_evidence, own[0].log_evidence + own[1].log_evidence, rtol=1e-5)
        np.testing.assert_allclose(found.means[1], [5 / 40, 12 / 80], rtol=1e-5)


def test_the_cost_is_that_of_a_sum_over_all_counts():
    counts, places = np.arange(21)[:, None], (np.arange(2000)[:, None] + 0.5) / 2000
    laws = [
        stats.binom.pmf(counts, 20, (one.start + places * (one.end - one.start)).T[:, None]) for one in (SAME, LIFTED)
    ]
    cost = sj.optimal_cost(KEY, sj.Binomial([SAME, LIFTED]), sj.Weights([1, 1]), [20, 20], 2**12)
    assert_within(cost.value, np.minimum(*(first @ second.T / 2000 for first, second in laws)).sum(), cost.stderr)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("simulated")
def test_the_errors_hold_between_the_checks(seed):
    """A single lift gives the false alarms a sharp peak, which lies at no check."""
    model, targets = sj.Binomial([[0.2, 0.2], [0.2, 0.35]]), sj.Targets([0.05, 0.2], at=[SAME, [0.2, 0.35]])
    plan = sj.plan(jax.random.key(seed), model, targets, 40, 4, stop_on="readings", progress=False)
    *alarms, power = true_figures(plan, [40, 40], [*np.linspace(SAME.start, SAME.end, 81), [0.2, 0.35]])[0]
    assert plan.met and max(alarms) <= 0.05 and power >= 0.8
    assert_within([max(alarms), 1 - power], plan.worst.error_probs, plan.worst.error_probs_stderr)


def test_the_stored_plan_holds_at_every_baseline_and_flags_what_voids_that():
    plan = stored_plan("two_arms")
    errors = [
        abs(i - true_figures(plan, [60, 60], np.linspace(one.start, one.end, 21), most=240)[0])
        for i, one in enumerate((SAME, LIFTED))
    ]
    assert np.all(np.max(errors, 1) <= [0.05, 0.2])
    study = plan.simulate(KEY, 4000, progress=False)
    assert_within(study.error_probs, np.mean(errors, 1), study.error_probs_stderr)
    assert not plan.run([[12, 30]], [60, 61]).off_plan
    with pytest.warns(sj.ResultWarning, match="not those that the plan was made for"):
        assert plan.run([[12, 60]], [60, 120]).off_plan
    with pytest.warns(sj.ResultWarning, match="first arm's rate is 0.6"):
        plan.run([[36, 36]])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sj.Binomial([SAME, 0.3]), "must be a prior of two arms"),
        (lambda: sj.Binomial([[0.1, 0.2, 0.3]] * 2), "must be a prior of two arms"),
        (lambda: sj.Binomial([SAME, S([0.1, 0.2], [0.5, 1.5])]), "reaches 1.5"),
        (lambda: S([0.1, 0.2], 0.3), "two lists of one length"),
        (lambda: sj.Binomial([SAME, LIFTED]).statistics([3, 4, 5], 10), r"shape \(T, 2\)"),
        (lambda: sj.Binomial([SAME, LIFTED]).statistics([[3, 14]], 10), r"ys\[0, 1\] = 14 cannot happen"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(sj.InputError, match=cause):
        call()


PROBLEM = """stop_on = "readings"
[model]
kind = "binomial"
priors = [{start = [0.1, 0.1], end = [0.3, 0.3]}, {start = [0.1, 0.22], end = [0.3, 0.46]}]
[targets]
error = [0.05, 0.2]
at = ["prior", [[0.1, 0.22], {start = [0.2, 0.34], end = [0.3, 0.46]}]]
"""
ROWS = "2026-03-02,{a},60,12\n2026-03-02,{b},60,17\n2026-03-03,{b},60,25\n2026-03-03,{a},60,9\n"
LONG, WIDE = "date,{column},visitors,conversions\n" + ROWS, "\n2026-03-02,60,17,60,12\n2026-03-03,60,25,60,9\n"
TABLES = [
    ("y1,y2,h1,h2\n12,17,60,60\n9,25,60,60\n", {}),
    (LONG.format(column="variant", a="A", b="B"), {}),
    (LONG.format(column="page", a="Control", b="Treatment"), {}),
    (LONG.format(column="group", a="control", b="green button"), {}),
    (LONG.format(column="arm", a="1", b="2"), {}),
    ("variant,n,successes\nB,60,17\nB,60,25\nA,60,12\nA,60,9\n", {}),
    ("day,arm,users,clicks\n1,A,60,12\n1,B,60,17\n2,A,120,21\n2,B,120,42\n", {"cumulative": True}),
    ("date,B visitors,B conversions,A visitors,A conversions" + WIDE, {}),
    ("Date,Users (test),Orders (test),Users (control),Orders (control)" + WIDE, {}),
    ("date,p,q,r,s" + WIDE, {"columns": ["s", "q"], "H_columns": ["r", "p"]}),
]


@pytest.fixture
def read(tmp_path):
    def read(text, settings="", **options):
        (tmp_path / "ab.toml").write_text(settings + PROBLEM, "utf-8"), (tmp_path / "ab.csv").write_text(text, "utf-8")
        return sj.read_problem(tmp_path / "ab.toml").read_data(tmp_path / "ab.csv", **options)

    return read


@pytest.mark.parametrize(("text", "options"), TABLES)
def test_each_layout_gives_the_same_counts(text, options, read):
    np.testing.assert_array_equal(read(text, **options), [[[12, 17], [9, 25]], np.full((2, 2), 60)])


def test_unclear_arms_are_refused_until_they_are_named(read):
    colours, usual = (LONG.format(column="variant", a=a, b=b) for a, b in (("red", "blue"), "AB"))
    assert read(colours, 'channels = ["red", "blue"]\n').ys.tolist() == [[12, 17], [9, 25]]
    np.testing.assert_array_equal(read(usual + "2026-03-04,A,60,7\n").ys[2], [7, np.nan])
    faults = {
        colours: "which of 'red', 'blue' is the control",
        usual + "2026-03-03,C,60,7\n": "the arms are 'a', 'b', 'c'",
        usual + "2026-03-03,A,60,7\n": "line 6: this arm has an earlier row",
        usual + ",Total,240,63\n": "line 6, column 2: this row is a total",
        usual.replace("date", "users").replace("2026-03-0", ""): "both 'users' and 'visitors'",
    }
    for text, cause in faults.items():
        with pytest.raises(sj.InputError, match=cause):
            read(text)


def test_the_command_prints_the_interval(read, tmp_path, capsys):
    recording, path = read(LONG.format(column="variant", a="A", b="B")), ROOT / "tests/released/v5/plans/two_arms.json"
    line, plan = ["run", str(tmp_path / "ab.toml"), str(tmp_path / "ab.csv"), "--tuned", str(path)], sj.load_tuned(path)
    assert main([*line, "--json", "--level", "0.9"]) == 0
    found = json.loads(capsys.readouterr().out)["analysis"]["interval"]
    np.testing.assert_allclose(found, plan.interval(plan.run(*recording), 0.9))
    assert (main(line), "lower 95% limit" in capsys.readouterr().out) == (0, True)
