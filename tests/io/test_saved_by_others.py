"""Tables and arrays as other programs write them."""

import gzip
import zipfile

import numpy as np
import pytest

import sjde_jax as sj
from sjde_jax.tables import delimited
from tests.io.test_data import read

YS = np.array([[0.75, -1.5], [2.5, np.nan], [-4.0, 0.125]])
BODY = ["0.75,-1.5", "2.5,", "-4,0.125"]


def table(header, starts=("", "", ""), ends=("", "", "")):
    return "\n".join([header, *map("".join, zip(starts, BODY, ends, strict=True))])


@pytest.mark.parametrize(
    "content",
    [
        table("y1 (mV),y2 [mV]"),
        table("Time/s,y1_uV,y2 in V", ["0,", "0.5,", "1,"]),
        table("seconds,y1,y2\ns,µV,m/s^2", ["0,", "0.5,", "1,"]),
        table("timestamp_ns,y1,y2", [f"170000000000000000{k}," for k in range(3)]),
        table("Date,y1,y2", ["30/01/2024,", "31/01/2024,", "01/02/2024,"]),
        table("time,y1,y2", ["23:59:58,", "23:59:59,", "00:00:00,"]),
        table("y1,y2,ok", ends=[",Y", ",NA", ",N"]),
        '"y1" "y2"\n"1" 0.75 -1.5\n"2" 2.5 NA\n"3" -4 0.125',
        '"V1" "V2"\n"1" 0.75 -1.5\n"2" 2.5 NA\n"3" -4 0.125',
        "# y1,y2\n0.75 -1.5\n2.5 nan\n-4 0.125",
        table(",0,1", ["0,", "1,", "2,"]),
        "0,75 -1,5\n2,5 nan\n-4 0,125".replace(" ", ";"),
    ],
)
def test_headers_units_times_and_remarks(tmp_path, content):
    np.testing.assert_equal(read(tmp_path, content).ys, YS)


@pytest.mark.parametrize(
    "times",
    [
        ("2024-03-03", "2024-03-02", "2024-03-01"),
        ("3 Mar 2024", "2 Mar 2024", "1 Mar 2024"),
        ("12:03", "12:02", "12:01"),
    ],
)
@pytest.mark.parametrize("heading", ["time", "when"])
def test_newest_first_is_refused(tmp_path, times, heading):
    with pytest.raises(sj.InputError, match="oldest first"):
        read(tmp_path, table(f"{heading},y1,y2", [f"{time}," for time in times]))


def test_what_is_ambiguous_is_said_and_can_be_settled(tmp_path):
    with pytest.warns(sj.ResultWarning, match="header that pandas writes"):
        np.testing.assert_equal(read(tmp_path, table("0,1")).ys, YS)
    assert len(read(tmp_path, table("0,1"), header=False).ys) == 4
    with pytest.warns(sj.ResultWarning, match="may mark decimals"):
        read(tmp_path, "3,5\n-1,25\n7,75")
    assert read(tmp_path, "3,5\n-1,25\n7,75", decimal=",").ys.tolist() == [[3.5], [-1.25], [7.75]]


def test_columns_are_chosen_by_name(tmp_path):
    content = table("gain,Left EEG,Right (uV),y", ["1,", "2,", "3,"], [",9"] * 3)
    ys, Hs = read(tmp_path, content, columns=["right", "Left EEG"], H_columns="gain")
    np.testing.assert_equal((ys, Hs), (YS[:, ::-1], [[1], [2], [3]]))
    with pytest.raises(sj.InputError, match="no column 'rigth'"):
        read(tmp_path, content, columns=["Left EEG", "rigth"])


def test_what_numpy_and_pandas_write(tmp_path):
    frame = pytest.importorskip("pandas").DataFrame(YS, columns=["y1", "y2"])
    writers = {"a.npy": lambda path: np.save(path, YS), "a.csv.gz": frame.to_csv, "a.xlsx": frame.to_excel}
    for name, write in writers.items():
        write(tmp_path / name)
        np.testing.assert_equal(sj.read_data(tmp_path / name).ys, YS)
    np.savetxt(tmp_path / "b.txt", YS * (1 + 2j), delimiter=",")
    np.testing.assert_array_equal(sj.read_data(tmp_path / "b.txt").ys, YS * (1 + 2j))


def test_limits_apply_to_unpacked_data(tmp_path, monkeypatch):
    pytest.importorskip("openpyxl")
    monkeypatch.setattr(delimited, "MAX_TEXT_BYTES", 2**20)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1\n" * 2**20))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/worksheets/sheet1.xml", b" " * 2**25)
    for name in ("a.csv.gz", "a.xlsx"):
        with pytest.raises(sj.InputError, match="limit of"):
            sj.read_data(tmp_path / name)


def test_a_format_that_is_not_read_is_named(tmp_path):
    from scipy.io import wavfile

    wavfile.write(tmp_path / "a.wav", 8000, np.arange(100, dtype=np.int16))
    with pytest.raises(sj.InputError, match=r"(?i)wav.*wavfile"):
        sj.read_data(tmp_path / "a.wav")


@pytest.mark.parametrize("kind", ["table", "string", "datetime"])
def test_matlab_objects_are_not_read_as_their_handles(tmp_path, kind):
    with pytest.importorskip("h5py").File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["y"] = np.array([[3707764736, 2, 1, 1, 1, 1]], np.uint32)
        file["y"].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"Written by another program".ljust(124) + b"\0\2IM")
    with pytest.raises(sj.InputError, match=f"MATLAB {kind}"):
        sj.read_data(tmp_path / "a.mat")


@pytest.mark.parametrize("heading", ["t", "", "site"])
def test_a_row_of_totals_is_not_a_step(tmp_path, heading):
    with pytest.raises(sj.InputError, match="line 4: 'Total' heads a summary"):
        read(tmp_path, table(f"{heading},y1,y2", ["a,", "b,", "Total,"]))


@pytest.mark.parametrize("label", ["", "Yhteensä", "Summe"])
def test_a_row_of_totals_is_refused_whatever_its_label(label, tmp_path):
    rows = "t,y1,y2\n1,0.5,1\n2,-1.25,2\n3,2,0.5\n4,0.1,1\n"
    (path := tmp_path / "data.csv").write_text(f"{rows}{label},1.35,4.5\n", "utf-8")
    with pytest.raises(sj.InputError, match=r"line 6.*not a step"):
        sj.read_data(path)
    path.write_text(f"{rows}5,1.35,4.4\n", "utf-8")
    assert len(sj.read_data(path).ys) == 5
