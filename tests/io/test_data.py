import numpy as np
import pytest
import scipy.io

import sjde_jax as sj
from sjde_jax.tables import delimited
from tests.problems import approx

CLEAN = "t,y,h1,h2\n1,0.5,1.25,-2\n2,,3,4\n3,-1e-3,0,1\n"
YS, HS = np.array([[0.5], [np.nan], [-1e-3]]), np.array([[1.25, -2], [3, 4], [0, 1]])


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return sj.read_data(tmp_path / "data.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Měření šťávy\n\n" + CLEAN).encode("cp1250"),  # ť is a byte that Windows-1252 lacks
        ("Température\n\n" + CLEAN + "\x1a").encode("cp1252"),
        ("Mesures à 20 °C, série 2\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\r\n" + CLEAN.replace(",", ";").replace("\n", ";\r\n;;;\r\n"),
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace("\n", ",remark\n"),
        "# " + CLEAN.replace(",,", ",nan,").replace(",", " "),
        CLEAN.replace("t,", ",", 1).replace(",,", ', "NA" ,').replace("-2", "\u22122"),
        "H_2,Y1,h1\n-2,0.5,1.25\n4,NaN,3\n1,-.001,0",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    np.testing.assert_equal(tuple(read(tmp_path, content)), (YS, HS))


def test_complex_numbers_matrices_and_named_meters(tmp_path):
    assert read(tmp_path, "y\n(1+2j)\n1 - 2i\n 1.0e+00+-2.0e+00j\n3i").ys.ravel().tolist() == [
        1 + 2j,
        1 - 2j,
        1 - 2j,
        3j,
    ]
    assert read(tmp_path, "y1,y2,h1_1,h2_1,h1_2,h2_2\n0,0,1,3,2,4").Hs.tolist() == [[[1, 2], [3, 4]]]
    assert read(tmp_path, "p1-2,P1\n5,6", reading_names=["P1", "P1-2"]).ys.tolist() == [[6, 5]]
    np.testing.assert_equal(read(tmp_path, 'y\n0.5\n""\n\n-1e-3').ys, YS)
    assert read(tmp_path, "1,2\n3,4\n").ys.tolist() == [[1, 2], [3, 4]]
    assert read(tmp_path, "y\n1,234", decimal=",").ys.tolist() == [[1.234]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.25", "1.25 V"), "line 2, column 3: '1.25 V' is not a finite number"),
        (CLEAN.replace("-2", "(2)"), "line 2, column 4"),
        (CLEAN.replace("0.5", "inf"), "line 2, column 2"),
        (CLEAN.replace("0.5", "0,5"), "line 2: there are 5 cells"),
        (CLEAN.replace("1.25", ""), "line 2, column 3: H is empty"),
        (CLEAN.replace("h2", "h3"), "leave gaps"),
        (CLEAN.replace("h2", "hh1"), "line 1, column 4.*Did you mean 'h1'"),
        (CLEAN.replace("h2", "H1"), "repeats an earlier column"),
        (CLEAN.replace("\n3,", "\n1,"), "line 4, column 1: time does not increase"),
        (CLEAN + CLEAN, "line 5|line 6"),
        ("y;h\n1,234;2", "may mark decimals or thousands"),
        ("y;h\n1,5;2.5", "line 2, column 2"),
        pytest.param("y\n" + "1" * 100_000 + "x", "line 2, column 1", id="a very long cell"),
        ("y\n", "holds no readings"),
        ("", "holds no readings"),
        (b"PK\3\4\0\0", "not a text file"),
    ],
)
def test_faults_are_located(tmp_path, content, message):
    with pytest.raises(sj.InputError, match=message):
        read(tmp_path, content)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(delimited.MAX_TEXT_BYTES + 1)
    with pytest.raises(sj.InputError, match="limit of 128 MiB"):
        sj.read_data(tmp_path / "big.csv")


def test_npz_and_mat(tmp_path):
    np.savez(tmp_path / "data.npz", Y=YS.ravel(), Hs=HS)
    scipy.io.savemat(tmp_path / "data.mat", {"y": YS.ravel(), "H": HS}, do_compression=True)  # y becomes a row
    for name in ("data.npz", "data.mat"):
        np.testing.assert_equal(tuple(sj.read_data(tmp_path / name)), (YS, HS))
    np.savez(tmp_path / "objects.npz", y=np.array([{}]))
    with pytest.raises(sj.InputError, match="plain numeric arrays"):
        sj.read_data(tmp_path / "objects.npz")


def test_matlab_drops_a_trailing_axis(tmp_path):
    scipy.io.savemat(tmp_path / "data.mat", {"y": np.ones((3, 2)), "H": HS})  # H was 3 x 2 x 1
    stats = sj.LinearGaussian([0, 1], 1).statistics(*sj.read_data(tmp_path / "data.mat"))
    assert stats.U.item() == approx((HS**2).sum())


def test_v73_files_are_transposed_back(tmp_path):
    h5py, Hs = pytest.importorskip("h5py"), np.arange(12.0).reshape(3, 1, 4)
    with h5py.File(tmp_path / "data.mat", "w", userblock_size=512) as file:
        file["H"], file["y"] = Hs.T, np.array([[(1, 2), (3, 4), (5, 6)]], [("real", float), ("imag", float)])
    with (tmp_path / "data.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_equal(tuple(sj.read_data(tmp_path / "data.mat")), ([[1 + 2j], [3 + 4j], [5 + 6j]], Hs))
