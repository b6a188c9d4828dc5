"""Checks of users' arguments. Concrete values are checked in full, traced ones by shape and type alone."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import is_concrete, real_dtype
from sjde_jax._core.containers import unwrapped
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import asymmetry_tolerance, rank_tolerance
from sjde_jax._core.types import Array, Key


def namespace(value: Any) -> Any:
    """NumPy for concrete values, so that they keep their precision and stay checkable inside `jit`."""
    return np if is_concrete(value) else jnp


def as_floats(value: Any, is_complex: bool = False) -> Any:
    """Concrete values in double precision, and traced ones in JAX's."""
    kind = complex if is_complex else float
    return np.asarray(value, kind) if is_concrete(value) else jnp.asarray(value, jnp.result_type(kind))


def as_numbers(name: str, value: Any, *, allow_complex: bool = False, allow_nan: bool = False) -> Any:
    """`value` as a floating-point NumPy array in its own precision, or as a JAX array if it is traced."""
    try:
        array = namespace(value).asarray(unwrapped(name, value, allow_nan))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers. Give every row the same length.") from error
    if array.dtype.kind not in "biufc" and jnp.issubdtype(array.dtype, jnp.number):
        array = array.astype(np.float32)  # bfloat16 and the like
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but is {value!r:.60}. Pass a list or an array of numbers.")
    if array.dtype.kind == "c" and not allow_complex:
        raise InputError(
            f"{name} is complex, but must be real here. For complex data, build a Gaussian model with is_complex=True."
        )
    if array.dtype.kind in "biu":
        array = array.astype(float)
    if is_concrete(array):
        _check_finite(name, array, allow_nan)
    return array


def _check_finite(name: str, array: np.ndarray, allow_nan: bool) -> None:
    if allow_nan:
        _refuse(name, array, np.isinf(array), "is infinite. Mark a missing reading with NaN.")
    else:
        _refuse(name, array, ~np.isfinite(array), "is not finite. Replace it with a finite number.")
    too_large = np.abs(array) > np.float64(np.finfo(real_dtype()).max)
    _refuse(name, array, too_large, "overflows float32. Use larger units, or enable jax_enable_x64.")


def _refuse(name: str, array: np.ndarray, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        index = tuple(int(k) for k in np.argwhere(wrong)[0])
        raise InputError(f"{name}{list(index) if index else ''} = {array[index]:g} {problem}")


def non_negative(name: str, array: Any) -> Any:
    if is_concrete(array):
        _refuse(name, array, array < 0, "is negative. Use a value of at least 0.")
    return array


def positive(name: str, array: Any) -> Any:
    if is_concrete(array):
        _refuse(name, array, array < 0, "is negative. Use a value above 0.")
        _refuse(name, array, array < np.finfo(real_dtype()).tiny, "is zero or underflows. Use a value above 0.")
    return array


def with_shape(name: str, array: Array, shape: tuple[int, ...], meaning: str) -> Any:
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but needs shape {shape}: give {meaning}.")
    return array


def as_scalar(name: str, value: Any) -> Any:
    return with_shape(name, as_numbers(name, value), (), "one number")


def as_count(name: str, value: Any, *, least: int = 1, most: int = 2**31 - 1) -> int:
    """A whole number that sets a shape or a loop bound. Floats such as 1e6 are accepted."""
    if not is_concrete(value):
        raise InputError(f"{name} sets an array shape, so it cannot be traced. Mark it static under jit.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise InputError(f"{name} must be a whole number, but is {value!r:.60}.")
    count = int(number)  # type: ignore[call-overload]
    if not least <= count <= most:
        raise InputError(f"{name} = {count:,} is out of range. Use a number from {least:,} to {most:,}.")
    return count


def as_level(name: str, value: Any) -> float:
    """A confidence level."""
    level = as_scalar(name, value)
    if not is_concrete(level) or not 0.5 <= level < 1:
        raise InputError(f"{name} = {value} is out of range. Use a plain number from 0.5 to below 1.")
    return float(level)


def as_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} = {value!r} is not known. Use one of {', '.join(map(repr, choices))}.")
    return value


def as_instance(name: str, value: object, kind: type, example: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{name} is a {type(value).__name__}. Pass {example}.")
    return value


def as_key(key: Any) -> Key:
    """A typed PRNG key from a typed or a legacy one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if shape in ((2,), (4,)) and dtype == np.uint32:
        return jax.random.wrap_key_data(key, impl="threefry2x32" if shape == (2,) else "rbg")
    raise InputError(f"key must be one JAX PRNG key, but is {key!r:.60}. Make one with jax.random.key(seed).")


def as_psd_matrix(name: str, value: Any, size: int, *, allow_complex: bool = False) -> Any:
    """A positive semidefinite [size, size] matrix from a scalar, a diagonal or a matrix."""
    array = as_numbers(name, value, allow_complex=allow_complex)
    if array.shape in ((), (size,)):
        array = namespace(array).eye(size, dtype=array.dtype) * array.reshape(1, -1)
    with_shape(name, array, (size, size), f"a scalar, {size} diagonal entries or a {size} x {size} matrix")
    if is_concrete(array):
        _check_psd(name, array)
    return array


def _check_psd(name: str, matrix: np.ndarray) -> None:
    """Judges the matrix scaled to a unit diagonal, so that units do not decide."""
    given_eps = float(np.finfo(matrix.dtype).eps)
    matrix = matrix.astype(np.result_type(matrix, np.float64))
    diagonal, size = matrix.diagonal().real, len(matrix)
    largest = np.abs(matrix).max() or 1.0
    scale = np.sqrt(np.where(diagonal > 0, diagonal, largest))
    scaled = matrix / np.outer(scale, scale)
    if np.abs(scaled - scaled.conj().T).max() > asymmetry_tolerance(size):
        kind = "Hermitian" if np.iscomplexobj(matrix) else "symmetric"
        raise InputError(f"{name} is not {kind}. Check its entries, or pass (M + M.conj().T) / 2.")
    is_diagonal = np.count_nonzero(scaled) == np.count_nonzero(scaled.diagonal())
    eigenvalues = np.sort(scaled.diagonal().real) if is_diagonal else np.linalg.eigvalsh((scaled + scaled.conj().T) / 2)
    if eigenvalues[0] < -asymmetry_tolerance(size) or diagonal.min() < -16 * given_eps * largest:
        raise InputError(
            f"{name} is not positive semidefinite: it has a negative eigenvalue, {np.linalg.eigvalsh(matrix)[0]:.3g}. "
            "Check its entries, or clip its eigenvalues at 0."
        )
    resolved_by_caller = eigenvalues > 1e3 * size * given_eps
    if np.any(resolved_by_caller & (eigenvalues < 30 * rank_tolerance(size))):
        warn(f"{name} is too ill-conditioned for float32: its weakest directions are blurred. Enable jax_enable_x64.")


def untraced(name: str, *arguments: Any) -> None:
    """For a function that runs in Python."""
    if not is_concrete(arguments):
        raise InputError(
            f"{name} cannot be traced. Call it outside jit, vmap and grad. For a gradient, differentiate "
            "sj.optimal_cost, sj.smoothed_operating_point, or the mean_time of a plan that stops on the readings."
        )
