"""Bounded reads and atomic writes. Nothing here unpickles or executes what it reads."""

import codecs
import contextlib
import difflib
import gzip
import io
import math
import os
import re
import secrets
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax._core.types import PathLike

MAX_ARRAY_BYTES = 2**30  # after decompression
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_THEN_SAVE = "and pass the array, or save it with np.save"
_RAW = (
    "raw samples, which state neither their type nor their channels",
    f"Read them with np.fromfile(path, dtype), {_THEN_SAVE}",
)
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


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    by_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_case, 1)
    return f"Did you mean {by_case[close[0]]!r}?" if close else f"Use one of {', '.join(known[:16])}."


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            is_too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if is_too_large else file.read(limit + 1)
    except (OSError, TypeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error
    if is_too_large or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB for this kind of file. Shorten it.")
    if data.startswith(b"\x1f\x8b"):
        with parsing(path, "gzip file"), gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
            check_unpacked(path, len(data := packed.read(limit + 1)), limit)
    return data


def suffix_of(path: PathLike) -> str:
    """In lower case, and before any .gz."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}. Give the name of a file; arrays need no reading.")
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def read_text(path: PathLike, limit: int) -> str:
    """The text with Unix line ends. A legacy code page is read as Windows-1252, which leaves numbers unchanged."""
    data = read_bytes(path, limit)
    for marks, suffixes, kind, remedy in _FOREIGN:
        if (data.startswith(marks) and re.search(rb"[\0-\x08]", data[:4096])) or suffix_of(path) in suffixes.split():
            raise InputError(f"{path} is not a text file: it is {kind}. {remedy}.")
    encoding = next((name for mark, name in _BOMS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    is_noise = encoding.startswith("utf-16-") and sum(c > "\u024f" for c in text[:4096]) > len(text[:4096]) / 2
    if "\0" in text or is_noise or len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > 2:
        raise InputError(f"{path} is not a text file. It may be damaged, or hold {_RAW[0]}. {_RAW[1]}.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def write_atomically(path: PathLike, data: bytes) -> None:
    """The file holds either what it held or all of `data`, whenever the process ends."""
    path = Path(path)
    temporary = path.parent / f".{path.name}.{secrets.token_hex(4)}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def parsing(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds on damaged files
        raise InputError(f"{path} is not a readable {kind} ({error}). Save it again.") from error


def check_unpacked(path: PathLike, size: int, limit: int = MAX_ARRAY_BYTES) -> None:
    if size > limit:
        raise InputError(f"{path} unpacks to more than the limit of {limit // 2**20} MiB. Save less in it.")


def _read_array(path: PathLike, file: Any, size: int) -> np.ndarray:
    """The header may claim any shape, so it is held to the size of what follows."""
    version = np.lib.format.read_magic(file)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    )(file)
    if math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{path} is cut short or damaged: it holds fewer numbers than it says. Save it again.")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(path: PathLike) -> dict[str, np.ndarray]:
    data = io.BytesIO(read_bytes(path, MAX_ARRAY_BYTES))
    with parsing(path, ".npz file of plain numeric arrays"), zipfile.ZipFile(data) as archive:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()))
        return {
            member.filename.removesuffix(".npy"): _read_array(path, archive.open(member), member.file_size)
            for member in archive.infolist()
        }


def read_npy(path: PathLike) -> dict[str, np.ndarray]:
    """The array as y, or its named fields."""
    data = read_bytes(path, MAX_ARRAY_BYTES)
    with parsing(path, ".npy file of a plain numeric array"):
        array = _read_array(path, io.BytesIO(data), len(data))
        return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"y": array}
