"""MATLAB's .mat files. Only numbers are read, and what is something else is marked, never misread."""

import io
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax._core.files import MAX_ARRAY_BYTES, check_unpacked, parsing, read_bytes
from sjde_jax._core.types import PathLike

_HEADER, _COMPRESSED = 128, 15
_VERSION_7_3, _HDF5 = (b"\0\2IM", b"\2\0MI"), b"\x89HDF"
_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


class Unreadable(NamedTuple):
    """A variable such as a table, a string or a datetime. The integers that stand for it in the file are handles."""

    kind: str


def read_mat(path: PathLike) -> dict[str, Any]:
    """The variables in MATLAB's axis order; a struct becomes a dict."""
    data = read_bytes(path, MAX_ARRAY_BYTES)
    with parsing(path, "MATLAB file"):
        if data[124:_HEADER] in _VERSION_7_3 or data[512:516] == _HDF5:
            return _read_hdf5(path, data)
        if data.startswith((_HDF5, b"# Created by Octave")):
            raise InputError(f"{path} is in one of Octave's own formats, not MATLAB's. Save it with '-v7'.")
        from scipy.io import loadmat

        check_unpacked(path, _unpacked_size(data))
        variables = loadmat(io.BytesIO(data))
        return {name: _from_scipy(path, value) for name, value in variables.items() if not name.startswith("__")}


def _unpacked_size(data: bytes) -> int:
    """Of a version 5 to 7 file, from the tags of its variables."""
    if data[126:_HEADER] not in (b"IM", b"MI"):
        return len(data)
    tag = struct.Struct("<II" if data[126:_HEADER] == b"IM" else ">II")
    position, total = _HEADER, 0
    while position + tag.size <= len(data):
        kind, size = tag.unpack_from(data, position)
        position += tag.size
        if kind == _COMPRESSED:
            total += tag.unpack(zlib.decompressobj().decompress(data[position : position + 4096], tag.size))[1]
        position, total = position + size, total + size
    return total


def _from_scipy(path: PathLike, value: Any) -> Any:
    if type(value).__name__ in ("MatlabOpaque", "MatlabObject", "MatlabFunction"):
        return Unreadable("object, such as a table, a string or a datetime")
    if hasattr(value, "toarray"):
        check_unpacked(path, 8 * int(value.shape[0]) * int(value.shape[1]))
        return value.toarray()
    if value.dtype.names and value.size == 1:
        return {name: _from_scipy(path, value.flat[0][name]) for name in value.dtype.names}
    return value if value.dtype.kind in "biufc" else Unreadable("cell array, struct array or text")


def _read_hdf5(path: PathLike, data: bytes) -> dict[str, Any]:
    try:
        import h5py
    except ImportError as error:
        raise InputError(f"{path} is a v7.3 file. Install h5py (the matlab extra), or save it with '-v7'.") from error
    total = 0

    def numbers(node: Any) -> Any:
        nonlocal total
        if node.external or node.is_virtual or node.dtype.kind not in "biufV":
            return Unreadable("cell array or link")
        check_unpacked(path, total := total + node.nbytes)
        array: Any = np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node).T
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def convert(node: Any, depth: int) -> Any:
        kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
        if kind not in _NUMERIC | {"struct"} or "MATLAB_object_decode" in node.attrs:
            return Unreadable("object" if kind in _NUMERIC else kind)
        if not isinstance(node, h5py.Group):
            return numbers(node)
        own = {name: node[name] for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)}
        if "MATLAB_sparse" in node.attrs:
            from scipy.sparse import csc_array

            parts = tuple(
                np.ravel(numbers(own[name])) if name in own else np.zeros(0, int) for name in ("data", "ir", "jc")
            )
            matrix = csc_array(parts, shape=(int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
            matrix.check_format()
            return _from_scipy(path, matrix)
        return {
            name: convert(child, depth + 1) for name, child in own.items() if depth < 2 and not name.startswith("#")
        }

    with h5py.File(io.BytesIO(data)) as file:
        return convert(file, 0)
