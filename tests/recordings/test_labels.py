import unicodedata

import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import assert_same_tree

YS = np.arange(24)[:, None] % 2 + np.random.default_rng(0).normal(size=(24, 8))


def fit(*others, names=("rest", "move"), **options):
    """The first trials are labelled by `others`."""
    return sj.fit(YS, 1.0, [*others, *(names[k % 2] for k in range(len(others), 24))], **options)


@pytest.mark.parametrize(
    "missing", [None, np.nan, np.ma.masked, "", " ", "NA", "n/a", "#N/A", "NaN", "NULL", "?", b"NA"]
)
def test_a_missing_label_is_no_class(missing, capsys):
    with pytest.warns(sj.ResultWarning, match="Left out of the fit: 2 trials"):
        model = fit(missing, missing)
    assert "Classes: move (11), rest (11). Left out: 2 trials" in capsys.readouterr().err
    np.testing.assert_array_equal(model.means, sj.fit(YS[2:], 1.0, ["rest", "move"] * 11).means)


@pytest.mark.parametrize(
    ("names", "twin"),
    [
        (("rest", "move"), " rest\u00a0"),
        (("rest", "move"), "\ufeffrest"),
        (("détente", "bouge"), unicodedata.normalize("NFD", "détente")),
        ((0, 1), "0.0"),
        ((0, 1), False),
    ],
)
def test_what_looks_the_same_is_the_same(names, twin):
    model, clean = fit(twin, names=names), fit(names=names)
    assert_same_tree(model, clean)


@pytest.mark.parametrize("twin", ["Eyes Fermés", "eyes_fermés", "'eyes fermés'", "eyes fermÃ©s"])
def test_another_spelling_is_joined_and_said(twin):
    with pytest.warns(sj.ResultWarning, match="taken for one class, 'eyes fermés'"):
        assert fit(twin, names=("eyes fermés", "move")).labels == ("eyes fermés", "move")


@pytest.mark.parametrize(
    ("third", "message"),
    [("rset", "may be one"), ("mové", "may be one"), ("none", "for a missing label"), ("-999", "for a missing label")],
)
def test_a_doubtful_class_is_kept_and_said(third, message):
    with pytest.warns(sj.ResultWarning, match=message):
        assert third in fit(third, third).labels
    assert fit(third, third, classes=["rest", third, "move"]).labels == ("rest", third, "move")
    np.testing.assert_array_equal(
        fit(third, third, classes=["move", "rest"]).means, sj.fit(YS[2:], 1.0, [1, 0] * 11).means
    )


@pytest.mark.parametrize(
    "names",
    [
        ("null", "effect"),
        ("Na", "K"),
        ("A", "a"),
        ("+", "-", "0"),
        ("CD4+", "CD4-", "CD8+"),
        ("typeA", "typeB", "typeC"),
    ],
)
def test_real_classes_stay_apart_without_a_word(names):
    assert sj.fit(YS, 1.0, np.resize(names, 24)).labels == tuple(sorted(names))
