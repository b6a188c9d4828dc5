"""What a user would write instead, for two hypotheses with cross costs: the cost alone, in float32."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.stats import qmc

from sjde_jax._core.cores import one_blas_thread

_BLOCK_FLOATS = 2**17
_REPLICATES = 16


class Binary(NamedTuple):
    means: np.ndarray
    covs: np.ndarray
    U: np.ndarray
    a: np.ndarray
    b: np.ndarray

    @classmethod
    def of_size(cls, size: int) -> "Binary":
        """About equally hard at every size."""
        rows = np.random.default_rng(size).normal(size=(4 * size, size))
        covs = np.array([np.eye(size) * 0.5, np.diag(0.5 + np.linspace(-0.2, 0.6, size) / size**0.25)])
        means = np.outer([1, -1], np.full(size, (3 / size) ** 0.5))
        return cls(means, covs, rows.T @ rows / 2, np.ones(2) / 2, np.array([[1.5, 0.6], [0.9, 1.2]]) / size)

    def maps(self, turned: bool) -> list[Any]:
        """For each true hypothesis: one affine map to the rival's residual and the gap, and the rule's constants."""
        noise = np.linalg.inv(self.U)  # of the least-squares estimate
        roots = np.linalg.cholesky(self.covs + noise)
        gains = self.covs @ np.linalg.inv(self.covs + noise)
        mmse, log_det = np.trace(gains @ noise, axis1=1, axis2=2), np.linalg.slogdet(roots)[1]
        result = []
        for i, k in ((0, 1), (1, 0)):
            deviation = np.c_[roots[i], self.means[i] - self.means[k]]
            gap = np.c_[gains[i] @ roots[i], deviation[:, -1]] - gains[k] @ deviation
            misfit, order = np.linalg.solve(roots[k], deviation), [i, k]
            affine = np.r_[misfit, gap].astype(np.float32)
            if turned:  # the first coordinate along the slope of log L, and the rest along its principal axes
                axes = np.linalg.eigh(misfit[:, :-1].T @ misfit[:, :-1])[1]
                normal = axes.T @ misfit[:, :-1].T @ misfit[:, -1]
                normal[0] += np.copysign(np.linalg.norm(normal), normal[0])
                affine[:, :-1] = affine[:, :-1] @ (axes - 2 * np.outer(axes @ normal, normal) / (normal @ normal))
            constants = (log_det[i] - log_det[k], self.a[order], self.b[order][:, order], mmse[order])
            result.append((affine[:, :-1].copy(), affine[:, -1:].copy(), *(x.astype(np.float32) for x in constants)))
        return result


def _least_risk(xp: Any, length: Any, mapped: Any, log_det: Any, a: Any, b: Any, mmse: Any) -> Any:
    mapped = mapped.reshape(2, -1, mapped.shape[-1])
    misfit, gap = xp.einsum("knd,knd->kd", mapped, mapped)
    own = 1 / (1 + xp.exp(xp.clip(log_det + (length - misfit) / 2, -50, 50)))
    risks = []
    for j, error in enumerate((a[1] * (1 - own), a[0] * own)):
        first, second = b[0, j] * own, b[1, j] * (1 - own)
        risks.append(error + first * mmse[0] + second * mmse[1] + gap * first * second / (first + second))
    return xp.minimum(*risks)


def sobol_cost(problem: Binary, tricks: bool, seed: int, draws: int) -> tuple[float, float]:
    """The cost and its standard error from scrambled Sobol points, in cache-sized blocks on every core.

    Both hypotheses use the same points. With `tricks` they are also turned and mirrored, as the package's are.
    """
    size, maps, signs = len(problem.U), problem.maps(tricks), (np.add, np.subtract)[: 1 + tricks]
    points = draws // _REPLICATES // len(signs)
    block = min(max(2 ** int(np.log2(_BLOCK_FLOATS / size)), 1024), points)

    def replicate(number: int) -> float:
        engine, total = qmc.Sobol(size, seed=seed * _REPLICATES + number), 0.0
        for _ in range(points // block):
            normals = special.ndtri(engine.random(block).T.astype(np.float32, order="C").clip(2**-24, 1 - 2**-24))
            length = np.einsum("nd,nd->d", normals, normals)
            for matrix, offset, log_det, a, b, mmse in maps:
                linear = matrix @ normals
                total += sum(
                    _least_risk(np, length, sign(offset, linear), log_det, a, b, mmse).sum(dtype=float)
                    for sign in signs
                )
        return total / points / len(signs)

    with one_blas_thread(), ThreadPoolExecutor(os.cpu_count()) as pool:
        means = np.array(list(pool.map(replicate, range(_REPLICATES))))
    return means.mean(), means.std(ddof=1) / _REPLICATES**0.5


@functools.partial(jax.jit, static_argnames="draws")
def vmap_cost(key: jax.Array, maps: list[Any], draws: int) -> jax.Array:
    """One `vmap` over `jax.random.normal`."""

    def risk(x: jax.Array, one: Any) -> jax.Array:
        return _least_risk(jnp, (x * x).sum(0), one[0] @ x + one[1], *one[2:])

    total = jnp.zeros(())
    for subkey, one in zip(jax.random.split(key), maps, strict=True):
        total += jax.vmap(risk, (0, None))(jax.random.normal(subkey, (draws, one[0].shape[1], 1)), one).mean()
    return total
