"""Draws a Gaussian model's own data, already whitened. Any number of steps pool into one reading of their root."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, vmap
from sjde_jax._core.linalg import adjoint, computed_once, matmul, squared_norm
from sjde_jax._core.paths import inner
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.quantile import to_normal
from sjde_jax._core.seeds import evenly_spread, fold, normals
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.models.filtering import Strata
from sjde_jax.models.gaussian.kalman import KalmanFilter, Location
from sjde_jax.models.gaussian.potter import Block, Rows
from sjde_jax.models.gaussian.sources import mirror_along, reflect
from sjde_jax.models.information import sample_law_of

_LONG = 1e3  # a length at which `mirror_along` follows a line faithfully
_MOST_EVEN = 4  # dimensions that are stratified; a group has too few trials to fill more
# A direction of the readings is left out if its signal is this small, both beside the noise and beside the largest.
_SILENT_SNR, _SILENT_SHARE = 1e-9, 1e-12
_PRIOR_STEP = np.int32(-1)  # the steps' noise is numbered from 0


class GaussianHidden(NamedTuple):
    x: Array  # measured from the model's origin
    signal: Array | None  # where it is not x itself
    seeds: Array


@pytree
class GaussianSimulator:
    filter: KalmanFilter
    roots: Array  # of the priors, continuous in the model so that nearby problems keep common draws
    mirrors: Array  # [J, K]: each turns the first normal towards the nearest other mean, from where errors come
    readout: Array | None  # [R, S]: one step's gains, if a model with no H needs fewer readings than it has
    pools_steps: bool = static()

    @classmethod
    def of(cls, filter: KalmanFilter, pools_steps: bool) -> "GaussianSimulator":
        roots, means = filter.model._prior_roots(True), filter.prior_means
        distances = np.array([squared_norm(means - mean, 1) for mean in means]) + np.diag([np.inf] * len(means))
        gaps = means[distances.argmin(1)] - means
        lines = (roots * gaps if roots.ndim == 2 else matmul(gaps.conj()[:, None], roots)[:, 0]).real
        mirrors = mirror_along(_LONG * lines / (abs(lines).max() or 1))
        return cls(filter, roots, mirrors, _readout(filter), pools_steps)

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> GaussianHidden:
        xp, filter, is_complex = namespace(self, seeds), self.filter, self.filter.model.is_complex
        seeds = xp.moveaxis(seeds, -1, 0)
        size = self.roots.shape[-1]
        even = 0 if is_complex else min(size, _MOST_EVEN)
        parts = [to_normal(evenly_spread(*strata, even))] if even else []
        unit = xp.concatenate(
            parts + [normals(seeds, _PRIOR_STEP, size - even, is_complex) for _ in range(even < size)]
        )
        unit = reflect(self.mirrors, computed_once(unit).swapaxes(0, 1))
        spread = self.roots[..., None] * unit if self.roots.ndim == 2 else matmul(self.roots, unit)
        x, signal = filter.prior_means[..., None] + spread, None
        if filter.matrices is not None and filter.offsets is not None:
            signal = (matmul(filter.matrices, x) + filter.offsets[..., None]).swapaxes(0, 1)
        return GaussianHidden(x.swapaxes(0, 1), signal, seeds)

    def gains(self, Hs: Gains, count: Array) -> Array:
        if self.readout is not None:
            return self.readout[..., None] * count.astype(self.mirrors.dtype) ** 0.5
        if not self.pools_steps:
            return self.filter.gains(Hs, None, count)
        xp, model = namespace(self, Hs, count), self.filter.model
        if Hs is None or len(Hs) == 1:
            root = sample_law_of(model).of_repeats(None if Hs is None else Hs[0, ..., 0], count, 0)
        else:
            root = sample_law_of(model).of_steps(xp.moveaxis(Hs, -1, 0), xp.broadcast_to(count, Hs.shape[-1:]))
        return xp.moveaxis(root / model._deviation, 0, -1)

    def read(
        self, hidden: GaussianHidden, gains: Array, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[GaussianHidden, Array]:
        signal = self.filter.signal_through(gains, hidden.x if hidden.signal is None else hidden.signal)
        return hidden, computed_once(signal + normals(hidden.seeds, start, len(gains), self.filter.model.is_complex))

    def predictor(
        self,
        hidden: GaussianHidden,
        factors: Rows | Block,
        known: Location,
        hypothesis: Array,
        pairs: int,
        start: Array,
    ) -> Callable[[Array], Array]:
        rows = factors.whiten.shape[1] if isinstance(factors, Block) else len(factors.rows)
        return stratified_readings(self.filter, hidden.seeds, factors, rows, known.means, hypothesis, pairs, start)


def stratified_readings(
    filter: KalmanFilter,
    seeds: Array,
    factors: PyTree,
    rows: int,
    known: Total,
    hypothesis: Array,
    pairs: int,
    start: Array,
) -> Callable[[Array], Array]:
    """Draw k < 2 pairs of the next reading, given the `known` means and a hypothesis.

    The draws come in opposite pairs, and are stratified along the line to the mean over the hypotheses.
    """
    xp, is_complex, means = namespace(seeds), filter.model.is_complex, known.value
    zeros = xp.zeros((rows, 1), means.dtype)
    centres = vmap(lambda j: filter.reading_with(factors, means, j, zeros), np.arange(len(means)), xp=xp)
    line = filter.innovations(factors, known, centres.mean(0))[1][hypothesis]
    line = xp.concatenate([line.real, line.imag]) if is_complex else line
    mirror = mirror_along(_LONG * line.T / (abs(line).max(0)[:, None] + 1e-30)).T
    seeds = fold(fold(seeds.T, -1 - start), hypothesis).T
    offset = (seeds[0] >> 8).astype(line.dtype) * 2.0**-24

    def draw(k: Array) -> Array:
        along = to_normal(((k // 2 + offset) / pairs * (2.0**31 - 2**8)).astype(np.uint32))
        unit = xp.concatenate([along[None], normals(seeds, k // 2, len(line))[1:]])
        unit = (unit - 2 * mirror * inner(mirror, unit, -2)) * (1 - 2 * (k % 2))
        unit = 0.5**0.5 * (unit[:rows] + 1j * unit[rows:]) if is_complex else unit
        return filter.reading_with(factors, means, hypothesis, unit)

    return draw


def _readout(filter: KalmanFilter) -> Array | None:
    """Redundant meters, such as a grid's injections beside its flows, add directions that hold only noise."""
    if filter.matrices is None or filter.offsets is None or filter.tracks_information:
        return None
    whiten = filter.gains(None, None, np.ones(1))[..., 0]
    whiten = np.diag(whiten) if whiten.ndim == 1 else whiten
    centres = filter.matrices @ filter.prior_means[..., None] + filter.offsets[..., None]
    signals = whiten @ np.hstack([*(filter.matrices @ filter.prior_roots), *centres])
    powers, directions = np.linalg.eigh(signals @ adjoint(signals))
    is_heard = powers >= min(_SILENT_SNR, _SILENT_SHARE * powers.max())
    return None if is_heard.all() else adjoint(directions[:, is_heard]) @ whiten
