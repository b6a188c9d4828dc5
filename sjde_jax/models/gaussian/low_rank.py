"""Many hypotheses whose covariances of z differ from the first one's by a few directions each, as outages do.

Whitened by the first hypothesis, each covariance is I + V diag(change) V'. One factoring then serves all, and weighing
a draw under a hypothesis takes a few products instead of M².
"""

from typing import Any

import numpy as np

from sjde_jax._core.arrays import namespace, real_dtype
from sjde_jax._core.linalg import computed_once, matmul, solve_lower
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.gaussian.sources import mirror_along
from sjde_jax.models.posteriors import Draws, Moments

LEAST_HYPOTHESES, LEAST_READINGS = 24, 96  # smaller problems take the general path, which can tilt its draws
_MOST_RANK = 3  # of a change in G A; that of the covariance is twice as much
_PROBES = _MOST_RANK + 2
_NEGLIGIBLE = 2e-3  # in noise deviations: a remainder this small moves no figure by more than its rounding
_MOST_SNR = 1e8


@pytree
class LowRankSource:
    """Everything is in the first hypothesis's white coordinates. R directions are kept for each hypothesis."""

    probes: Any  # [(R + 1) J, M]: each hypothesis's directions V, and then each one's centre
    stretches: Any  # [J, R]: of the directions, less 1
    shrinks: Any  # [R, J]: what whitening changes the squared length by, per unit of each
    crossings: Array  # [J, (R + 1) J, R + 1]: each probe times a hypothesis's directions and its mirror
    offsets: Any  # [J, R, J]: V_j' (centre_i - centre_j)
    constants: Any  # [J, J]: -|centre_i - centre_j|² / 2 - log det_j
    mirrors: Any  # [J, M]
    leanings: Any  # [J, R]: V_i' mirror_i
    mmse: Any
    gains: Any  # [J N, M], or None: posterior means = gains (z - centre_j) + prior means
    mean_terms: PyTree  # [J, J N, R + 2]: the gains times a hypothesis's directions, its mirror and the centres' gap
    signs = (1,)

    @property
    def num_hypotheses(self) -> int:
        return len(self.mmse)

    num_densities = num_hypotheses

    @property
    def num_normals(self) -> int:
        return self.probes.shape[1]

    @property
    def floats_per_draw(self) -> int:
        return 2 * len(self.probes) + 8 * self.num_hypotheses + (0 if self.gains is None else 3 * len(self.gains))

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        """z - centre is the noise plus a few directions, so the large products serve every hypothesis's draws."""
        xp, (count, rank) = namespace(noise), self.stretches.shape
        products = matmul(self.probes, noise).reshape(rank + 1, count, -1)
        mirrored = -2 * matmul(self.mirrors, noise)[density][None]
        stretched = self.stretches[density][:, None] * (
            products[:rank, density] + self.leanings[density][:, None] * mirrored
        )
        amounts = computed_once(xp.concatenate([stretched, mirrored]))
        products = products + matmul(self.crossings[density], amounts).reshape(products.shape)
        along = sum(
            self.shrinks[r][:, None] * (products[r] + self.offsets[density][r][:, None]) ** 2 for r in range(rank)
        )
        log_evidence = self.constants[density][:, None] + (products[rank] - products[rank, density]) - along / 2
        means = None
        if self.gains is not None:
            added = matmul(self.mean_terms[density], xp.concatenate([amounts, xp.ones_like(mirrored)]))
            means = (matmul(self.gains, noise) + added).reshape(count, -1, noise.shape[1])
        return Draws(Moments(log_evidence, means, self.mmse[:, None]))


def low_rank_source(spreads: Any, roots: Any, centres: Any, prior_means: Any, means: bool) -> LowRankSource | None:
    """From B_j = G_j A_j [J, M, K], A_j, E[z] and the prior means, in NumPy. None if B_j - B_0 is not of low rank."""
    (count, size, width), rng = spreads.shape, np.random.default_rng(0)
    changes = spreads - spreads[0]
    left, values, _ = np.linalg.svd(changes @ rng.normal(size=(width, _PROBES)), full_matrices=False)
    tolerance = _NEGLIGIBLE * np.finfo(real_dtype()).eps / np.finfo(np.float32).eps
    rank = max(int((values > tolerance * (_PROBES * size) ** 0.5 / 8).sum(1).max()), 1)
    if rank > _MOST_RANK or not (spreads[0] ** 2).sum() < _MOST_SNR:
        return None
    left = left[..., :rank]
    right = left.mT @ changes
    lower = np.linalg.cholesky(np.eye(size) + spreads[0] @ spreads[0].T)
    whiten = solve_lower(lower, np.eye(size))
    # B_j B_j' - B_0 B_0' = left partner' + partner left'.
    partner = spreads[0] @ right.mT + left @ (right @ right.mT) / 2
    basis, parts = np.linalg.qr(whiten @ np.concatenate([left, partner], 2))
    core = parts[..., :rank] @ parts[..., rank:].mT
    change, turn = np.linalg.eigh(core + core.mT)
    directions, shrinks, centres = basis @ turn, 1 / (1 + change) - 1, (centres - np.median(centres, 0)) @ whiten.T
    log_det = np.log1p(change).sum(1) / 2
    onto = directions.mT @ centres.T  # [j, r, i]
    offsets = (onto - onto[np.arange(count), :, np.arange(count)][..., None]).transpose(2, 1, 0)
    lengths = (centres**2).sum(1)
    constants = centres @ centres.T - (lengths[:, None] + lengths) / 2 - log_det
    nearest = np.argmax(
        np.where(np.eye(count, dtype=bool), -np.inf, constants - (shrinks.T * offsets**2).sum(1) / 2), 1
    )
    mirrors = mirror_along(centres - centres[nearest])
    probes = np.concatenate([directions.transpose(2, 0, 1).reshape(-1, size), centres])
    own = np.concatenate([directions, mirrors[..., None]], 2)
    # A_j B_j' in white coordinates, and with it the posterior's gain and spread.
    white = whiten @ spreads[0]
    cross = (roots.reshape(-1, width) @ white.T).reshape(count, -1, size) + (roots @ right.mT) @ (whiten @ left).mT
    along = cross @ directions
    mmse = (roots**2).sum((1, 2)) - np.einsum("jnm,jnm->j", cross, cross) - ((along**2).sum(1) * shrinks).sum(1)
    gains = terms = None
    if means:
        gains = cross + (along * shrinks[:, None]) @ directions.mT
        at_zero, gains = (prior_means - (gains @ centres[..., None])[..., 0]).ravel(), gains.reshape(-1, size)
        terms = _against_each(gains, np.concatenate([own, centres[..., None]], 2))
        terms[..., -1] += at_zero
    leanings, stretches = (mirrors[:, None] @ directions)[:, 0], np.sqrt(1 + change) - 1
    return LowRankSource(
        probes,
        stretches,
        shrinks.T,
        _against_each(probes, own),
        offsets,
        constants,
        mirrors,
        leanings,
        mmse,
        gains,
        terms,
    )


def _against_each(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """rows [K, M] times each of columns [J, M, R], in one product."""
    return (columns.mT.reshape(-1, rows.shape[1]) @ rows.T).reshape(len(columns), -1, len(rows)).mT
