"""The posterior's derivative in the gains H, which is smooth where the statistics' factor of U is not.

A change in H changes U and v, and that is one more Bayesian update. With posterior mean m and covariance P,

    P -> inv(I + P dU) P,    g = dv - dU m,    m -> m + P g,

where the new P is meant in the last. The changes are zero and carry only derivatives, so a series in them is exact to
the second derivative.
"""

import numpy as np

from sjde_jax._core.arrays import quietly, real_dtype, stop_gradient
from sjde_jax._core.derivatives import differentiated_as
from sjde_jax._core.linalg import adjoint, diagonal, fixed_svd, matmul, safe_divide
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.gaussian.channel import Channel
from sjde_jax.models.gaussian.statistics import Changes
from sjde_jax.models.posteriors import Moments


def with_changes(moments: Moments, channel: Channel, root: Array, z: Array, changes: Changes) -> tuple[Moments, Array]:
    """The same posteriors, at z = root x + unit noise, and their covariances. Only a derivative does any work."""
    return differentiated_as(lambda *given: (given[0], given[1].covs), _updated, moments, channel, root, z, changes)


@quietly()
def _updated(
    _: PyTree, moments: Moments, channel: Channel, root: Array, z: Array, changes: Changes
) -> tuple[Moments, Array]:
    log_evidence, means = moments.log_evidence, moments.means

    def times(maps: Array, vectors: Array) -> Array:
        return channel.apply(maps, vectors[..., None])[..., 0]

    def pull(x: Array) -> Array:
        return changes.v - times(changes.U, x)

    def trace(maps: Array) -> Array:
        return (maps if channel.diagonal else diagonal(maps)).real.sum(-1)

    once = channel.compose(channel.covs, changes.U)
    twice = channel.compose(once, once)
    covs = channel.covs - channel.compose(once - twice, channel.covs)
    steps = times(covs, pull(means))
    # The evidence is measured against the likelihood of the least-squares fit, a term that the hypotheses share.
    inverse = safe_divide(1, root) if channel.diagonal else _inverse_where_strong(stop_gradient(root))
    fit = means[0] + times(inverse, z - times(root, means[0]))
    refit = times(inverse if channel.diagonal else adjoint(inverse), pull(fit))
    gained = 2 * _inner(means - fit, pull((means + fit) / 2)) + _inner(pull(means), steps) - _inner(refit, refit)
    half = 1 if z.dtype.kind == "c" else 0.5
    return Moments(log_evidence + half * (gained - trace(once - twice / 2)), means + steps, trace(covs)), covs


def _inner(first: Array, second: Array) -> Array:
    return (first.conj() * second).real.sum(-1)


def _inverse_where_strong(root: Array) -> Array:
    """Along a weak direction the fit runs far off, and its shared term would round the hypotheses' own terms away."""
    units = safe_divide(1, abs(root).max(0))
    left, values, right = fixed_svd(root * units)
    is_strong = values > np.finfo(real_dtype()).eps ** (1 / 3) * values[0]
    return matmul(adjoint(right * units) * safe_divide(1, is_strong * values), adjoint(left))
