"""Text files, and what to tell a user whose file is not one."""

import json
import re

from sjde_jax._core.errors import InputError
from sjde_jax._core.files import read_bytes, suffix_of
from sjde_jax._core.types import PathLike

_THEN_SAVE = "and pass the array, or save it with np.save"
# Formats that are not read: how they begin, or their suffixes; what they are; and the remedy.
_FOREIGN = [
    ((b"RIFF", b"RF64"), ".wav", "a WAV recording", f"Read it with scipy.io.wavfile.read, {_THEN_SAVE}"),
    (
        (b"fLaC", b"OggS", b"ID3"),
        ".flac .ogg .mp3",
        "compressed audio",
        f"Read it with the soundfile package, {_THEN_SAVE}",
    ),
    ((b"\x89HDF",), ".h5 .hdf5 .nc", "an HDF5 file", f"Read it with h5py, {_THEN_SAVE}"),
    (
        (b"PAR1", b"ARROW1"),
        ".parquet .feather",
        "a Parquet or Arrow table",
        "Read it with pandas and save it with to_csv",
    ),
    ((b"\xd0\xcf\x11\xe0",), ".xls .ods", "a spreadsheet in another format than .xlsx", "Save it as .xlsx or CSV"),
    ((), ".pkl .pickle .pt", "a pickle, which is never loaded because it can run code", "Save the array with np.save"),
    ((), ".edf .bdf .fif", "an EEG recording", f"Read it with the mne package, {_THEN_SAVE}"),
    ((b"TDSm",), ".tdms", "a TDMS recording", f"Read it with the nptdms package, {_THEN_SAVE}"),
    (
        (b"PK\3\4", b"BZh9", b"\xfd7zXZ"),
        ".zip .bz2 .xz .7z",
        "an archive or a workbook",
        "Unpack it, or give it its right suffix",
    ),
    ((b"\x93NUMPY", b"MATLAB 5", b"MATLAB 7"), "", "a NumPy or MATLAB file", "Give it the suffix .npy or .mat"),
]
# Raw samples decode to control characters, or as UTF-16 to characters from all over Unicode. A table has few of either.
_SAMPLE, _MOST_CONTROLS, _LAST_LATIN = 4096, 2, "\u024f"


def read_text(path: PathLike, limit: int) -> str:
    """With Unix line ends. Any legacy code page is read as a Western one, which leaves its numbers unchanged."""
    from bs4 import UnicodeDammit  # only here, so that the benchmark runs on a machine without it

    data = read_bytes(path, limit)
    for marks, suffixes, kind, remedy in _FOREIGN:
        if (data.startswith(marks) and re.search(rb"[\0-\x08]", data[:_SAMPLE])) or suffix_of(path) in suffixes.split():
            raise InputError(f"{path} is not a text file: it is {kind}. {remedy}.")
    text = UnicodeDammit(data, [json.detect_encoding(data), "windows-1252", "latin-1"]).unicode_markup or ""
    start = text[:_SAMPLE]
    is_noise = b"\0" in data[:2] and sum(character > _LAST_LATIN for character in start) > len(start) / 2
    if "\0" in text or is_noise or len(re.findall("[\x01-\x08\x0e-\x19]", start)) > _MOST_CONTROLS:
        raise InputError(
            f"{path} is not a text file. It may be damaged, or hold raw samples, which state neither their type nor "
            f"their channels. Read them with np.fromfile(path, dtype), {_THEN_SAVE}."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
