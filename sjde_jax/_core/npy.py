"""NumPy's files of plain arrays."""

import io
import math
import zipfile
from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax._core.files import MAX_ARRAY_BYTES, check_unpacked, parsing, read_bytes
from sjde_jax._core.types import PathLike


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
