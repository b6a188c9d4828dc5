"""The priors of two arms' rates, and their posteriors. Each arm's sum and exposure are sufficient."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, special, to_device
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, pytree, static
from sjde_jax._core.types import Array, ArrayLike, Scalar
from sjde_jax.models.base import BuiltInModel
from sjde_jax.models.counts import drawing
from sjde_jax.models.counts.likelihood import CountLikelihood
from sjde_jax.models.counts.parameters import CountParameters
from sjde_jax.models.counts.priors import as_mixture
from sjde_jax.models.general.priors import PointMass
from sjde_jax.models.likelihood import nodes_along, window_along
from sjde_jax.models.loss import as_fixed_estimates
from sjde_jax.models.posteriors import Moments, Pinned
from sjde_jax.models.segment import Segment

NORMALS_PER_PAIR = 2 * drawing.NORMALS_PER_X
_CELLS = 64  # of a window, in which a posterior is drawn from. They add 0.2% to its variance


def is_of_two_arms(prior: Any) -> bool:
    if isinstance(prior, Segment | PointMass):
        return np.size(prior.start if isinstance(prior, Segment) else prior.x) > 1
    if isinstance(prior, list | tuple):
        return len(prior) > 1 and not isinstance(prior[0], str)
    return np.shape(prior) == (2,) or getattr(prior, "batch_shape", None) == (2,)


def _for_each_arm(name: str, prior: Any) -> Sequence[Any]:
    """Two priors of one rate each. A segment's are only placeholders."""
    if isinstance(prior, Segment | PointMass):
        prior = prior.start if isinstance(prior, Segment) else prior.x
    elif getattr(prior, "batch_shape", None) == (2,):
        arguments = {key: np.broadcast_to(getattr(prior, key), 2) for key in prior.arg_constraints}
        prior = [type(prior)(**{key: values[arm] for key, values in arguments.items()}) for arm in (0, 1)]
    if not is_of_two_arms(prior) or len(prior) != 2:
        raise InputError(
            f"{name} must be a prior of two arms, as another is. Give a pair of rates, a Segment between two pairs, or "
            "a pair of priors such as [['beta', 2, 18], ['beta', 3, 17]]."
        )
    return prior


class ArmPosterior(NamedTuple):
    """Under one hypothesis."""

    log_evidence: Array
    means: Array  # [2, P]
    variances: Array
    covariance: Array


@pytree
class TwoArmParameters(BuiltInModel):
    """Under each hypothesis the pair of rates is uniform on a segment, or the two are independent."""

    _arms: tuple[CountParameters, CountParameters]  # of one arm each, for the independent priors
    _ends: Array  # [J, 2, arms], of the segments
    _pinned: Pinned | None
    _are_segments: tuple[bool, ...] = static()
    __needs_jax__ = False
    num_params = 2

    def __init__(
        self,
        one_arm: Callable[..., CountParameters],
        priors: Sequence[Any],
        fixed_estimates: Mapping[int, ArrayLike] | None,
        num_nodes: int,
    ) -> None:
        pairs = [_for_each_arm(f"priors[{j}]", prior) for j, prior in enumerate(priors)]
        arms = tuple(one_arm([pair[arm] for pair in pairs], num_nodes=num_nodes)._from_zero for arm in (0, 1))
        ends = [[one.start, one.end] if isinstance(one, Segment) else np.zeros((2, 2)) for one in priors]
        ends = checks.as_floats(checks.as_numbers("priors", ends))
        for j, arm in np.ndindex(len(priors), 2):
            as_mixture(f"priors[{j}]", ends[j, 1, arm], arms[0]._conjugate, 0)
        pinned, are_segments = (
            as_fixed_estimates(fixed_estimates, len(priors), 2),
            (isinstance(one, Segment) for one in priors),
        )
        assign(self, _arms=arms, _are_segments=tuple(are_segments), **to_device({"_ends": ends, "_pinned": pinned}))

    @property
    def num_hypotheses(self) -> int:
        return len(self._are_segments)

    @property
    def _arm(self) -> CountParameters:
        """For what does not depend on the priors."""
        return self._arms[0]

    @property
    def _has_trials(self) -> bool:
        return self._arm._has_trials

    def _segment(self, hypothesis: Scalar) -> tuple[Array, Array]:
        """Its start, and the step to its end."""
        start, end = namespace(self, hypothesis).asarray(self._ends)[hypothesis]
        return start, end - start

    def _likelihood(self, totals: Array, exposures: Array) -> CountLikelihood:
        return CountLikelihood(totals, exposures, np.zeros(1, self._ends.dtype), self._has_trials)

    def _posteriors(self, totals: Array, exposures: Array) -> ArmPosterior:
        """Of sums [2, P], with a first axis of hypotheses."""
        xp, apart = namespace(self, totals, exposures), []
        if not all(self._are_segments):
            apart = [arm._moments(totals[k], exposures[k]) for k, arm in enumerate(self._arms)]

        def under(j: int) -> ArmPosterior:
            if not self._are_segments[j]:
                logs, means, variances = (xp.stack([x[j] for x in pair]) for pair in zip(*apart, strict=True))
                return ArmPosterior(logs.sum(0), means[:, 0], variances, 0 * logs[0])
            start, step = self._segment(j)
            places, masses, log_unit = nodes_along(self._likelihood(totals, exposures), start, step)
            mass, step = masses.sum(0), step[:, None]
            mean = (masses * places).sum(0) / mass
            variance = (masses * (places - mean) ** 2).sum(0) / mass
            return ArmPosterior(
                log_unit + xp.log(mass), start[:, None] + mean * step, variance * step**2, variance * step.prod(0)
            )

        return ArmPosterior(*map(xp.stack, zip(*map(under, range(self.num_hypotheses)), strict=True)))

    def _moments(self, totals: Array, exposures: Array) -> Moments:
        log_evidence, means, variances, _ = self._posteriors(totals, exposures)
        return Moments(log_evidence, means, variances.sum(1))

    def _drawn(self, hypothesis: Scalar, normals: Array, sums: tuple[Array, Array] | None = None) -> Array:
        """[2, P] for normals [NORMALS_PER_PAIR, P]: from the prior, or from the posterior given these sums."""
        xp, (start, step) = namespace(self, hypothesis, normals), self._segment(hypothesis)
        place = special(xp).ndtr(normals[0])
        if sums is not None and any(self._are_segments):
            place = _quantile(self._likelihood(*sums), start, step, place)
        along = start[:, None] + place * step[:, None]
        if all(self._are_segments):
            return along
        totals, exposures = sums or xp.zeros((2, 2, 1), normals.dtype)
        apart = [
            drawing.from_posterior(arm, hypothesis, totals[k], exposures[k], normals[k::2])
            for k, arm in enumerate(self._arms)
        ]
        return xp.where(xp.asarray(self._are_segments)[hypothesis], along, xp.stack(apart))

    def _counts(self, exposures: Array, xs: Array, normals: Array) -> Array:
        """Each is [2, P]."""
        return drawing.counts(self._arm, exposures, xs, normals)


def _quantile(likelihood: CountLikelihood, start: Array, step: Array, share: Array) -> Array:
    """Of the posterior of the place along a segment."""
    xp, (low, high) = namespace(likelihood, start, share), window_along(likelihood, start, step)
    places = low + (high - low) * ((np.arange(_CELLS)[:, None] + 0.5) / _CELLS).astype(low.dtype)
    logs = likelihood.at(start[:, None, None] + places * step[:, None, None])
    masses = xp.exp(logs - logs.max(0)) + np.finfo(np.float32).tiny
    below = xp.cumsum(masses, 0)
    return low + (high - low) * xp.clip((share * below[-1] - below) / masses + 1, 0, 1).mean(0)
