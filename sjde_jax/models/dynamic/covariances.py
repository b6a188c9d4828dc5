"""One step of the Kalman filter's covariance, which depends on H and on which readings are missing, but not on y.

The values come from a square root, which keeps float32's digits under a vague prior. Its columns are independent
sources of unit variance. Each reading projects its own direction out of them, and rotations then gather what is left
into D columns. Both add small terms to the root, so compensated sums keep a long stream accurate.

A root has no derivative where a variance is zero. So the derivatives come from the same step on the covariance itself.
"""

from typing import Any, NamedTuple, cast

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, scan, trailing
from sjde_jax._core.derivatives import differentiated_as
from sjde_jax._core.linalg import computed_once, safe_divide, squared_norm
from sjde_jax._core.paths import inner
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array
from sjde_jax.models.dynamic.system import System, SystemStep, joined


class Uncertainty(NamedTuple):
    roots: Total  # [D, J, B, D, P]
    covs: Array | None  # the same squared, where there may be a derivative
    mmse: Array  # [J, P]


class KalmanFactors(NamedTuple):
    """The innovations are v = whiten (y - its prediction), and the state's mean moves by kalman_gains v."""

    whiten: Array  # [J, B, m, m, P]
    colour: Array  # its inverse
    kalman_gains: Array  # [J, B, D, m, P]
    log_det: Array  # [J, P], of the prediction's covariance


def first_uncertainty(system: System, readings: int, is_compensated: bool, has_covs: bool) -> Uncertainty:
    covs = _flipped(system.at_rest(_flipped(system.at_rest(system.prior_covs, readings)), readings))
    roots = system.at_rest(system.prior_roots, readings)
    spare = np.zeros((max(len(covs) - len(roots), 0), 1, 1, 1, 1), roots.dtype)
    roots = _gathered(Total(joined([roots, spare], -5), None)).value
    return Uncertainty(
        Total(roots, 0 * roots if is_compensated else None), covs if has_covs else None, _mmse(system, covs)
    )


def with_noise_of(first: Uncertainty, other: Uncertainty, size: int) -> Uncertainty:
    """x as in the first, and the noise as the other has it under H0. Rows from `size` on are the noise's."""
    if len(first.roots.value) == size:
        return first
    is_noise = trailing(np.arange(len(first.roots.value)) >= size, 1)
    return first._replace(
        roots=_gathered(Total(joined([first.roots.value, is_noise * other.roots.value[:, :1]], -5), None))
    )


def after_a_step(
    system: System, step: SystemStep, observed: Array, before: Uncertainty
) -> tuple[Uncertainty, KalmanFactors]:
    """`observed` is [m, B, P]."""
    if before.covs is None:
        return _by_roots(system, step, observed, before)
    return differentiated_as(_by_roots, _by_covariances, system, step, observed, before)


def _by_roots(
    system: System, step: SystemStep, observed: Array, before: Uncertainty
) -> tuple[Uncertainty, KalmanFactors]:
    xp, fresh = namespace(system, step, observed, before), [_from_noise(system, step)]
    if system.drift is not None:
        fresh.append(_from_x(system, step, system.drift.roots * step.moves))
    value, lost = before.roots
    roots = Total(
        joined([_from_state(system, step, value), *fresh], -5),
        None if lost is None else joined([_from_state(system, step, lost), *(0 * part for part in fresh)], -5),
    )

    def take_in(roots: Total, item: tuple[Array, Array]) -> tuple[Total, Array]:
        row = xp.take(roots.value, item[0], 3, mode="clip")
        direction = computed_once(row * item[1] / xp.sqrt(squared_norm(row)))[:, :, :, None]
        along = computed_once(inner(roots.value, direction.conj(), -5))
        return roots.plus(-direction * along), along

    roots, alongs = scan(take_in, roots, (np.arange(len(observed)), observed), xp)
    roots = _gathered(jax.tree.map(lambda x: x[..., len(observed) :, :], roots))
    mmse = squared_norm(squared_norm(roots.value[..., : system.size, :]) ** 0.5, 2).sum(1)
    covs = None if before.covs is None else _squared(roots.value)
    return Uncertainty(roots, covs, mmse), _factors(alongs, observed)


def _gathered(roots: Total) -> Total:
    """As many columns as there are rows, for the same covariance. Rotation k clears row k beyond column k."""
    xp, size = namespace(roots), roots.value.shape[3]
    numbers = trailing(np.arange(len(roots.value)), 3)

    def rotate(roots: Total, k: Array) -> tuple[Total, None]:
        row, column = (xp.take(roots.value, k, axis, mode="clip") for axis in (3, 0))
        pivot, rest = xp.take(row, k, 0, mode="clip"), xp.where(numbers > k, row, 0)
        length = xp.sqrt(squared_norm(rest))
        direction, whole = computed_once(safe_divide(rest, length))[:, :, :, None], xp.hypot(abs(pivot), length)
        sine, cosine = (safe_divide(x, whole)[:, :, None] for x in (length, abs(pivot)))
        turn, fall = sine * xp.where(pivot == 0, 1, safe_divide(pivot, abs(pivot)))[:, :, None], sine**2 / (1 + cosine)
        along = computed_once(inner(roots.value, direction.conj(), -5))
        to_column, to_rest = turn * along - fall * column, -turn.conj() * column - fall * along
        return roots.plus(xp.where(numbers[..., None] == k, to_column, direction * to_rest)), None

    return jax.tree.map(lambda x: computed_once(x[:size]), scan(rotate, roots, np.arange(size), xp)[0])


def _by_covariances(
    result: tuple[Uncertainty, KalmanFactors], system: System, step: SystemStep, observed: Array, before: Uncertainty
) -> tuple[Uncertainty, KalmanFactors]:
    xp, readings = jax.numpy, len(observed)
    joint = _from_state(system, step, _flipped(_from_state(system, step, cast(Array, before.covs))))
    joint = joint + _squared(_from_noise(system, step))
    if system.drift is not None:
        joint = joint + _from_x(system, step, _flipped(_from_x(system, step, system.drift.covs * step.moves)))

    def take_in(joint: Any, item: tuple[Any, Array]) -> tuple[Array, Array]:
        column = xp.take(joint, item[0], 0, mode="clip")
        along = column * (item[1] / xp.sqrt(xp.take(column, item[0], 2, mode="clip").real))[:, :, None]
        return joint - _flipped(along[None]) * along, along

    joint, alongs = scan(take_in, joint, (np.arange(readings), observed), xp)
    covs = (joint + _flipped(joint))[readings:, :, :, readings:] / 2
    found = Uncertainty(result[0].roots, covs, _mmse(system, covs)), _factors(alongs, observed)
    return jax.tree.map(lambda x, like: xp.broadcast_to(x, like.shape).astype(like.dtype), found, result)


def _factors(alongs: Array, observed: Array) -> KalmanFactors:
    """`alongs` [m, J, B, m + D, P] are the covariances of the readings and the state with each innovation."""
    xp, size = namespace(alongs), len(observed)
    deviations = xp.moveaxis(alongs.diagonal(0, 0, 3).real, -1, 0)  # 0 for a missing reading
    unit = np.eye(size, dtype=deviations.dtype)[:, None, None, :, None]

    def substitute(rest: Any, item: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        row = xp.take(rest, item[0], 3, mode="clip") * safe_divide(1, item[1])
        return rest - row[:, :, :, None] * item[2], row

    rows = scan(substitute, unit, (np.arange(size), deviations, alongs[..., :size, :]), xp)[1]
    maps = xp.moveaxis(alongs, 0, 3)
    log_det = 2 * xp.log(xp.where(observed[:, None], deviations, 1)).sum((0, 2))
    return KalmanFactors(xp.moveaxis(rows, (0, 1), (2, 3)), maps[:, :, :size], maps[:, :, size:], log_det)


# What some columns add to the readings and the next state, which are stacked in that order.


def _from_state(system: System, step: SystemStep, state: Array) -> Array:
    return joined(list(system.outputs(step, *system.predicted(step, state))), -2)


def _from_x(system: System, step: SystemStep, x: Array) -> Array:
    past = np.zeros((1, 1, 1, system.order * step.rows.shape[2], 1), x.dtype)
    return joined(list(system.outputs(step, x, np.zeros((1,) * 5, x.dtype), past)), -2)


def _from_noise(system: System, step: SystemStep) -> Array:
    x, past = (
        np.zeros((1, 1, 1, rows, 1), system.prior_means.dtype)
        for rows in (system.size, system.order * step.rows.shape[2])
    )
    return joined(list(system.outputs(step, x, step.noise_roots, past)), -2)


def _flipped(matrix: Array) -> Array:
    """Its adjoint."""
    return matrix.swapaxes(0, 3).conj()


def _squared(roots: Array) -> Array:
    return inner(_flipped(roots)[:, :, :, None], namespace(roots).moveaxis(roots, 0, 3), -2)


def _mmse(system: System, covs: Array) -> Array:
    return covs.diagonal(0, 0, 3)[..., : system.size].real.sum((1, 3))
