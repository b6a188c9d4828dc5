"""Bounded reads and atomic writes. Nothing here unpickles or executes what it reads."""

import codecs
import contextlib
import difflib
import io
import os
import secrets
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError

MAX_ARRAY_BYTES = 2**30  # after decompression
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MAT_HEADER, _MAT_COMPRESSED = 128, 15


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    by_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_case, 1)
    return f"Did you mean {by_case[close[0]]!r}?" if close else f"Use one of {', '.join(known[:16])}."


def read_bytes(path: Any, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            is_too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if is_too_large else file.read(limit + 1)
    except (OSError, TypeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error
    if is_too_large or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB for this kind of file. Shorten it.")
    return data


def read_text(path: Any, limit: int) -> str:
    """The text with Unix line ends. A legacy code page is read as Windows-1252, which leaves numbers unchanged."""
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _BOMS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged. Save it again as plain text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def write_atomically(path: Any, data: bytes) -> None:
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
def _parsing(path: Any, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds on damaged files
        raise InputError(f"{path} is not a readable {kind} ({error}). Save it again.") from error


def _check_unpacked(path: Any, size: int) -> None:
    if size > MAX_ARRAY_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_ARRAY_BYTES // 2**20} MiB. Save less in it.")


def read_npz(path: Any) -> dict[str, np.ndarray]:
    data = io.BytesIO(read_bytes(path, MAX_ARRAY_BYTES))
    with _parsing(path, ".npz file of plain numeric arrays"), zipfile.ZipFile(data) as archive:
        _check_unpacked(path, sum(member.file_size for member in archive.infolist()))
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
            for name in archive.namelist()
        }


def read_mat(path: Any) -> dict[str, Any]:
    """The numeric variables of a MATLAB file in MATLAB's axis order; a struct becomes a dict."""
    data = read_bytes(path, MAX_ARRAY_BYTES)
    with _parsing(path, "MATLAB file"):
        if data.startswith(b"MATLAB 7.3"):
            return _read_hdf5(path, data)
        from scipy.io import loadmat

        _check_unpacked(path, _unpacked_size(data))
        variables = loadmat(io.BytesIO(data))
        return {name: _from_scipy(value) for name, value in variables.items() if not name.startswith("__")}


def _unpacked_size(data: bytes) -> int:
    """Of a version 5 to 7 file, from the tags of its variables."""
    if not data.startswith(b"MATLAB"):
        return len(data)
    tag = struct.Struct("<II" if data[126:_MAT_HEADER] == b"IM" else ">II")
    position, total = _MAT_HEADER, 0
    while position + tag.size <= len(data):
        kind, size = tag.unpack_from(data, position)
        position += tag.size
        if kind == _MAT_COMPRESSED:
            total += tag.unpack(zlib.decompressobj().decompress(data[position : position + 4096], tag.size))[1]
        position, total = position + size, total + size
    return total


def _from_scipy(value: Any) -> Any:
    if getattr(value, "dtype", np.dtype(float)).names and value.size == 1:
        return {name: _from_scipy(value.flat[0][name]) for name in value.dtype.names}
    return value.toarray() if hasattr(value, "toarray") and 8 * np.prod(value.shape) < MAX_ARRAY_BYTES else value


def _read_hdf5(path: Any, data: bytes) -> dict[str, Any]:
    try:
        import h5py
    except ImportError as error:
        raise InputError(f"{path} is a v7.3 file. Install h5py (the matlab extra), or save it with '-v7'.") from error
    total = 0

    def convert(node: Any, depth: int) -> Any:
        nonlocal total
        if isinstance(node, h5py.Group):
            own = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]
            return {name: convert(node[name], depth + 1) for name in own if depth < 2 and not name.startswith("#")}
        is_text = node.attrs.get("MATLAB_class") == b"char"
        if node.external or node.is_virtual or is_text or node.dtype.kind not in "biufV":
            return None
        total += node.nbytes
        _check_unpacked(path, total)
        array: Any = np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node).T
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(io.BytesIO(data)) as file:
        return convert(file, 0)
