"""Tables of counts as dashboards export them. Each gives the clean table's steps, or a message with the cause."""

import warnings

import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.cli import main

VISITS, SALES = np.array([1163, 1185, 1202, 1000, 1221, 1240]), np.array([67, 70, 73, 75, 78, 80])
DAYS = [f"2026-03-{day:02}" for day in range(2, 8)]
ROWS = list(zip(DAYS, VISITS, SALES, strict=True))
PROBLEM = 'alpha = 0.3\n[model]\nkind = "{}"\npriors = [0.05, {}]\n[weights]\na = [1, 1]\n'


def rows(*columns):
    return list(zip(*columns, strict=True))


@pytest.fixture
def read(tmp_path):
    def of(header, rows, kind="binomial", delimiter=",", **options):
        (tmp_path / "problem.toml").write_text(PROBLEM.format(kind, 0.06))
        lines = [header.replace(",", delimiter), *(delimiter.join(map(str, row)) for row in rows)]
        (tmp_path / "days.csv").write_text("\n".join(lines), "utf-8")
        ys, Hs = sj.read_problem(tmp_path / "problem.toml").read_data(tmp_path / "days.csv", **options)
        return ys.ravel().tolist(), np.ravel(Hs).tolist()

    return of


CLEAN = SALES.tolist(), VISITS.tolist()


@pytest.mark.parametrize("mark", [",", ".", " ", "\xa0", "\u202f", "'"])
def test_thousands_in_whole_numbers(read, mark):
    assert read("date,h,y", rows(DAYS, (f'"{n:,}"'.replace(",", mark) for n in VISITS), SALES)) == CLEAN


def test_a_mark_that_may_be_a_decimal_one_is_not_guessed(read):
    exposures = rows(DAYS, (f'"{n:,}"' for n in VISITS), SALES)
    with pytest.raises(sj.InputError, match="decimals or thousands"):
        read("date,h,y", exposures, "poisson")
    assert read("date,h,y", exposures, "poisson", decimal=".") == CLEAN
    assert read("date,h,y", exposures, "poisson", decimal=",")[1] == (VISITS / 1000).tolist()
    assert read("h,y", [("5.000", "1.000"), ("5.000", "2.000")]) == ([1, 2], [5, 5])
    assert read("h,y", [('"1,000"', 67), ('"1,000"', 52)]) == ([67, 52], [1000, 1000])


@pytest.mark.parametrize("units", [("-", "-", "-"), ("", "\u2013", "\u2014"), ("---", "---", "---")])
def test_a_row_of_dashes_holds_the_units(read, units):
    assert read("date,h,y", [units, *ROWS]) == CLEAN


def test_running_totals(read, tmp_path, capsys):
    totals = rows(DAYS, VISITS.cumsum(), SALES.cumsum())
    with pytest.warns(sj.ResultWarning, match="running totals"):
        read("date,h,y", totals)
    with pytest.warns(sj.ResultWarning, match="running totals"):
        read("h,y", rows(range(20, 120, 20), [0, 0, 1, 1, 2]))
    assert read("date,h,y", totals, cumulative=False)[0] == SALES.cumsum().tolist()
    assert read("date,h,y", totals, cumulative=True) == CLEAN
    main(["run", *(str(tmp_path / name) for name in ("problem.toml", "days.csv")), "--cumulative", "--no-cache"])
    assert "running totals" not in capsys.readouterr().err
    with pytest.raises(sj.InputError, match="H does not grow at step 4"):
        read("date,h,y", rows(DAYS, VISITS, SALES.cumsum()), cumulative=True)


def test_true_steps_are_seldom_taken_for_running_totals_and_never_for_a_total(read, recwarn):
    rng = np.random.default_rng(0)
    warnings.simplefilter("always")
    for rate, steps in zip(rng.uniform(0.01, 0.5, 300), rng.integers(3, 12, 300), strict=True):
        counts = rng.binomial(trials := rng.integers(20, 200, steps), rate)
        assert read("h,y", rows(trials, counts)) == (counts.tolist(), trials.tolist())
    assert len(recwarn) <= 6


@pytest.mark.parametrize("label", ["", "Total", "All", "Σ"])
@pytest.mark.parametrize("place", [0, 6])
def test_a_row_of_totals_is_refused(read, label, place):
    with pytest.raises(sj.InputError, match=rf"line {place + 2}: .*total"):
        read("date,h,y", [*ROWS[:place], (label, VISITS.sum(), SALES.sum()), *ROWS[place:]])


@pytest.mark.parametrize(
    ("header", "table"),
    [
        ("date,page,h,y", [(day, page, h, y) for day, h, y in ROWS for page in "AB"]),
        ("day,page,h,y", [(k, page, h, y) for page in ("old", "new") for k, (_, h, y) in enumerate(ROWS)]),
        ("variant,h,y", [(arm, h, y) for arm in "AB" for _, h, y in ROWS]),
    ],
)
def test_two_groups_in_one_table_are_refused(read, header, table):
    with pytest.raises(sj.InputError, match="divides the rows into groups"):
        read(header, table)
    with pytest.raises(sj.InputError, match="divides the rows into groups"):
        read(header, table, columns="y", H_columns="h")


@pytest.mark.parametrize("form", ["2026-03-0{}", "Mar {}", "{} March 2026", "Day {}", "{}", "3/{}/26", "2026-W0{}"])
@pytest.mark.parametrize("heading", ["date", "day", "week"])
def test_days_that_run_backwards_are_refused(read, heading, form):
    table = rows(VISITS, SALES, map(form.format, range(2, 8)))
    assert read(f"h,y,{heading}", table) == CLEAN
    with pytest.raises(sj.InputError, match="oldest first"):
        read(f"h,y,{heading}", table[::-1])


@pytest.mark.parametrize("name", ["n", "N", "samples", "seconds", "Seconds (s)"])
def test_trials_or_exposures_under_a_clocks_name_are_not_dropped_in_silence(read, name):
    for sizes in (VISITS, [60] * 6):
        with pytest.warns(sj.ResultWarning, match="taken for a clock"):
            read(f"date,{name},y", rows(DAYS, sizes, SALES), "poisson")
    assert read(f"date,{name},y", ROWS, columns="y", H_columns=name) == CLEAN
    assert read(f"{name},y", rows(range(1, 7), SALES), "poisson")[0] == CLEAN[0]


def test_a_problem_file_takes_a_distribution_that_numpyro_makes_with_a_function(tmp_path):
    from scipy import stats

    (tmp_path / "problem.toml").write_text(PROBLEM.format("binomial", '["TruncatedNormal", 0.06, 0.01, 0.05, 0.1]'))
    model = sj.read_problem(tmp_path / "problem.toml").model
    assert float(model.posterior(model.init()).means[1, 0]) == pytest.approx(
        stats.truncnorm.mean(-1, 4, 0.06, 0.01), 1e-5
    )
