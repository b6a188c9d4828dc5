import io
import zipfile

import numpy as np
import pytest

import sjde_jax as sj

openpyxl = pytest.importorskip("openpyxl")
NAN = np.nan


def read(tmp_path, rows, stored=(), is_pending=True, **options):
    """`stored` gives the formulas' values in order. openpyxl stores none, and marks the workbook as pending."""
    book, values = openpyxl.Workbook(), iter(stored)
    book.calculation.fullCalcOnLoad = is_pending
    for row in rows:
        book.active.append(row)
    book.save(packed := io.BytesIO())
    with zipfile.ZipFile(packed) as old, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as new:
        for name in old.namelist():
            text, *formulas = old.read(name).decode().split("><f>")
            for rest in formulas:
                value, (formula, _, rest) = next(values, None), rest.partition("</c>")
                held = formula if value is None else f"{formula.partition('</f>')[0]}</f><v>{value}</v>"
                text += ' t="str"' * isinstance(value, str) + f"><f>{held}</c>{rest}"
            new.writestr(name, text)
    return sj.read_data(tmp_path / "book.xlsx", **options).ys


FORMULAS = [["t", "y", "note"], [1, "=1+2", "a"], [2, "=1-1", "b"]]


@pytest.mark.parametrize("stored", [(), (0, 0)])
@pytest.mark.parametrize("rows", [FORMULAS, [["=1+2"], ["=1-1"]]])
def test_formulas_that_were_never_computed_are_refused(tmp_path, rows, stored):
    with pytest.raises(sj.InputError, match=r"line [12], column [12]: this formula was never computed"):
        read(tmp_path, rows, stored)


def test_stored_values_are_read_and_doubtful_zeros_are_said(tmp_path):
    assert read(tmp_path, FORMULAS, (3, 0), is_pending=False).tolist() == [[3], [0]]
    assert read(tmp_path, [["y", "note"], [1.5, "=A2"]], (0,)).tolist() == [[1.5]]
    for stored, is_pending in [((3, 0), True), ((0, 0), False)]:
        with pytest.warns(sj.ResultWarning, match="may never have been computed"):
            read(tmp_path, FORMULAS, stored, is_pending)


@pytest.mark.parametrize("empty", [None, " ", '=IF(1,"")'])
@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([["y"], [1.5], [...], [2.5]], [[1.5], [NAN], [2.5]]),
        ([["y"], [...], [...], [2.5]], [[NAN], [NAN], [2.5]]),
        ([[1.5], [...], [2.5]], [[1.5], [NAN], [2.5]]),
        ([["t", "y"], [1, 1.5], [...], [2, ...]], [[1.5], [NAN]]),
        ([["y1", "y2"], [..., 1.5], [2.5, ...]], [[NAN, 1.5], [2.5, NAN]]),
    ],
)
def test_an_empty_cell_is_a_missing_reading_in_its_own_row(tmp_path, rows, expected, empty):
    rows = [[empty if cell is ... else cell for cell in row] for row in rows]
    np.testing.assert_equal(read(tmp_path, rows, [""] * 2, is_pending=False), expected)


def test_a_row_that_may_be_a_spacer_or_a_step_is_said(tmp_path):
    with pytest.warns(sj.ResultWarning, match="line 3: a row of empty cells is taken as a step"):
        np.testing.assert_equal(read(tmp_path, [["y1", "y2"], [1, 2], [], [3, 4]]), [[1, 2], [NAN, NAN], [3, 4]])
    (tmp_path / "a.csv").write_text("#N/A,0.5\n,\n3,4\n")
    with pytest.warns(sj.ResultWarning, match="line 2: a row of empty cells is skipped"):
        np.testing.assert_equal(sj.read_data(tmp_path / "a.csv").ys, [[NAN, 0.5], [3, 4]])
