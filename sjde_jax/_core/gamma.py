"""The gamma function, and gamma variables from standard normals, so that NumPy and JAX draw the same ones."""

import math

from sjde_jax._core.arrays import namespace, special
from sjde_jax._core.types import Array

_SERIES_FROM = 12  # Stirling's series is then good to 1e-13
_LEAST_ROOT = 1e-6
_TRIES = 4  # each is accepted at least 95% of the time
NORMALS_PER_GAMMA = 2 * _TRIES + 1


def stirling_rest(k: Array) -> Array:
    """log Γ(k) - k log k + k, for k > 0."""
    xp = namespace(k)
    small, large = xp.minimum(k, _SERIES_FROM), xp.maximum(k, _SERIES_FROM)
    square = 1 / (large * large)
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / large
    direct = special(xp).gammaln(small) - small * xp.log(small) + small
    return xp.where(k < _SERIES_FROM, direct, series + xp.log(2 * math.pi / large) / 2)


def _log_cubes(centre: Array, normals: Array) -> tuple[Array, Array]:
    """Logs of Marsaglia and Tsang's proposal over its centre, which is the shape less 1/3, and of its chance."""
    xp = namespace(centre, normals)
    log_cubes = 3 * xp.log1p(xp.maximum(normals / xp.sqrt(9 * centre), _LEAST_ROOT - 1))
    return log_cubes, normals**2 / 2 + centre * (log_cubes - xp.expm1(log_cubes))


def weighted_gamma(shape: Array, normal: Array) -> tuple[Array, Array]:
    """The proposal itself, with the weight that makes up for never rejecting. It is smooth, as Sobol points want."""
    xp, centre = namespace(shape, normal), shape - 1 / 3
    log_cube, log_chance = _log_cubes(centre, normal)
    log_unit = (
        xp.log(2 * math.pi / shape) / 2 + (shape - 1 / 2) * xp.log1p(-1 / (3 * shape)) + 1 / 3 - stirling_rest(shape)
    )
    return centre * xp.exp(log_cube), xp.where(normal > -xp.sqrt(9 * centre), xp.exp(log_chance + log_unit), 0)


def log_gamma(shape: Array, normals: Array) -> Array:
    """The log of a draw with unit scale: Marsaglia and Tsang's for shape + 1, brought down to this shape."""
    xp, centre = namespace(shape, normals), shape + 2 / 3
    log_uniforms, (log_cubes, log_chances) = (
        special(xp).log_ndtr(normals[_TRIES:]),
        _log_cubes(centre, normals[:_TRIES]),
    )
    is_accepted = log_uniforms[:-1] < log_chances
    chosen = xp.take_along_axis(log_cubes, is_accepted.argmax(0)[None], 0)[0]
    return xp.log(centre) + chosen + log_uniforms[-1] / shape
