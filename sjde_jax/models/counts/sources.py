"""The law of a count model's sum, and draws of it for the cost."""

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, special, stop_gradient, to_host, trailing
from sjde_jax._core.gamma import stirling_rest
from sjde_jax._core.linalg import log_sum_exp
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Scalar
from sjde_jax.models.counts import drawing
from sjde_jax.models.counts.formulas import deviance
from sjde_jax.models.counts.likelihood import CountLikelihood
from sjde_jax.models.counts.parameters import CountParameters
from sjde_jax.models.posteriors import Draws, Evidence, Moments
from sjde_jax.models.sums import Range, Written

_BINS = 256
_MOST_LISTED, _MOST_LISTED_FLOATS = 2**16, 2**23  # sums, and floats in their posteriors
_COST_TAIL = 1e-20
_ATOM = 1e3  # log odds that stand in for an atom's infinite density


def _span(model: CountParameters, exposure: Array, tail: float, xs: Range | None = None) -> tuple[Array, Array]:
    """Of the sum's size, but for this much probability, by Bernstein's bounds on the rate and then on the count."""
    xp, log_tail = namespace(model, exposure), -np.log(tail)
    if xs is None:
        means, is_known = abs(model._centred_means), model.concentrations == 0
        scale = xp.where(is_known, 0, 1 / xp.where(is_known, 1, model.concentrations))
        reach, matters = xp.sqrt(2 * log_tail * means * scale), model.log_weights > np.log(tail / means.shape[-1])
        least, most = xp.where(matters, means - reach, np.inf), xp.where(matters, means + reach + log_tail * scale, 0)
        xs = least.min(), most.max()
    low, high = xp.maximum(xs[0], 0) * exposure, xp.maximum(xs[1], 0) * exposure
    low = xp.minimum(low, exposure) if model._has_trials else low
    low, high = low - xp.sqrt(2 * log_tail * low), high + xp.sqrt(2 * log_tail * high) + log_tail
    high = xp.minimum(high, exposure) if model._has_trials else high * (exposure > 0)
    return xp.floor(xp.maximum(low, 0)), xp.ceil(high)


@pytree
class CountSum:
    model: CountParameters
    is_lattice = True

    @property
    def work_per_point(self) -> int:
        return self.model.means.size

    @property
    def origin(self) -> float:
        return float(self.model._origin)

    unit = 1.0

    def exposures(self, Hs: Array) -> Array:
        return Hs

    def posteriors(self, points: Array, exposure: Array) -> tuple[Evidence, Array]:
        model = self.model
        moments = model._moments(points, exposure)
        log_densities = moments.log_evidence + model._log_peak(points, exposure)
        return Evidence(moments, model._centred_pinned, model._zero[None]), log_densities

    def log_density(self, points: Array, exposure: Scalar, x: Scalar) -> Array:
        return self.model._log_probability(points, np.asarray(exposure, float), np.asarray(x - self.origin))

    def likelihood(self, points: Array, exposure: Array) -> CountLikelihood:
        return CountLikelihood(points[None], exposure[None], self.model._zero[None], self.model._has_trials)

    def x_at(self, points: Array, exposure: Scalar) -> Array:
        return points / exposure + self.origin

    def span(self, exposures: np.ndarray, tail: float, xs: Range | None) -> Range:
        if not self.origin:
            return _span(self.model, exposures, tail, xs)
        fewest, most = _span(self.model, exposures, tail, xs and (1 - xs[1], 1 - xs[0]))
        return -most, -fewest

    def added(self, exposure: float) -> Range:
        return -self.origin * exposure, (1 - self.origin) * exposure if self.model._has_trials else np.inf

    def written(self, Hs: Array) -> Written:
        return Written("successes" if self.model._has_trials else "events", 1.0, self.origin)


@pytree
class CountSource:
    """Sweeps all the sums that can occur, and weighs each by its probability. So it reaches rare errors too."""

    model: CountParameters
    exposure: Array
    edges: Array  # in the size of the sum, of bins that get equal numbers of draws
    num_densities = num_normals = 1
    signs = (1,)

    @classmethod
    def of(cls, model: CountParameters, exposure: Array) -> "CountSource":
        """Bins widen as a count's deviation does, and faster beyond the priors' means. Any axes are paths."""
        xp, (fixed, size) = namespace(model, exposure), stop_gradient((model, exposure[..., None]))
        (low, high), usual = (
            _span(fixed, size, _COST_TAIL),
            1 + size * (xp.exp(fixed.log_weights) * abs(fixed._centred_means)).sum(1).max(),
        )
        first, last = (xp.arcsinh(xp.sqrt(end / usual)) for end in (low, high + 1))
        edges = xp.round(usual * xp.sinh(first + (last - first) * np.linspace(0, 1, _BINS + 1)[1:-1]) ** 2)
        edges = xp.concatenate([low, xp.clip(edges, low, high + 1), high + 1], -1)
        return cls(jax.tree.map(lambda x: xp.broadcast_to(x, exposure.shape + x.shape), model), exposure, edges)

    @property
    def num_hypotheses(self) -> int:
        return self.model.num_hypotheses

    @property
    def floats_per_draw(self) -> int:
        return 16 * self.num_hypotheses * (self.model.means.shape[-1] + 1)

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        xp = namespace(self, noise)
        place = xp.minimum(special(xp).ndtr(noise[0]), 1 - 2.0**-24) * _BINS
        which, edges = place.astype(np.int32), xp.asarray(self.edges)
        low, width = edges[which], edges[which + 1] - edges[which]
        total = xp.minimum(low + xp.floor((place - which.astype(place.dtype)) * width), edges[-1] - 1)
        return self._at(total, width * _BINS)

    def all_draws(self) -> Draws | None:
        source = to_host(self)
        first, end = source.edges[0], source.edges[-1]
        if not (end - first <= _MOST_LISTED and (end - first) * self.model.means.size <= _MOST_LISTED_FLOATS):
            return None
        return source._at(np.arange(first, end), 1.0)

    def _at(self, totals: Array, multiplicity: Scalar) -> Draws:
        evidence, log_densities = CountSum(self.model).posteriors((1 - 2 * self.model._zero) * totals, self.exposure)
        weight = namespace(log_densities).exp(log_densities).sum(0) * multiplicity
        return Draws(evidence.posteriors, evidence.pinned, weight)


@pytree
class RevealedSource:
    """For unlimited data. Quadrature's nodes count as atoms, so for such a prior the floor is only a lower bound."""

    model: CountParameters
    num_normals = drawing.NORMALS_PER_X
    signs = (1,)

    @property
    def num_hypotheses(self) -> int:
        return self.model.num_hypotheses

    num_densities = num_hypotheses

    @property
    def floats_per_draw(self) -> int:
        return 16 * (self.model.means.size + self.num_normals)

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        xp, model = namespace(self, noise), self.model
        x = drawing.from_prior(model, density, noise)
        means, strength, logs = (
            trailing(one.T, 1) for one in (model._centred_means, model.concentrations, model.log_weights)
        )
        is_known, strength = strength == 0, xp.where(strength == 0, 1, strength)
        # Up to a factor in x alone, which all conjugate priors share.
        log_density = stirling_rest(strength) * model._has_trials
        for (_, prior), (_, rate) in zip(*(model._outcomes(x, x, one) for one in (means, x)), strict=True):
            shape = xp.where(is_known, 1, strength * prior)
            log_density = log_density - deviance(shape, strength * rate) - stirling_rest(shape)
        logs = log_sum_exp(logs + xp.where(is_known, xp.where(x == means, _ATOM, -1e20), log_density))
        return Draws(Moments(logs, xp.broadcast_to(x, (len(logs), 1, len(x))), 0 * logs), model._centred_pinned)
