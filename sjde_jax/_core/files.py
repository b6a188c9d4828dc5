"""Bounded reads and atomic writes. Nothing here unpickles or executes what it reads."""

import contextlib
import gzip
import io
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from sjde_jax._core.errors import InputError
from sjde_jax._core.types import PathLike

MAX_ARRAY_BYTES = 2**30  # after decompression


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
