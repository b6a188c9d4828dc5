"""What a user would write instead, for two hypotheses with cross costs: the cost alone, in float32."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_BLOCK_FLOATS = 2**17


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

    def maps(self) -> list[Any]:
        """For each true hypothesis: one affine map to the rival's residual and the gap, and the rule's constants."""
        noise = np.linalg.inv(self.U)  # of the least-squares estimate
        roots = np.linalg.cholesky(self.covs + noise)
        gains = self.covs @ np.linalg.inv(self.covs + noise)
        mmse, log_det = np.trace(gains @ noise, axis1=1, axis2=2), np.linalg.slogdet(roots)[1]
        result = []
        for i, k in ((0, 1), (1, 0)):
            deviation = np.c_[roots[i], self.means[i] - self.means[k]]
            gap = np.c_[gains[i] @ roots[i], deviation[:, -1]] - gains[k] @ deviation
            affine, order = np.r_[np.linalg.solve(roots[k], deviation), gap].astype(np.float32), [i, k]
            constants = (log_det[i] - log_det[k], self.a[order], self.b[order][:, order], mmse[order])
            result.append((affine[:, :-1].copy(), affine[:, -1:].copy(), *(x.astype(np.float32) for x in constants)))
        return result


def _least_risk(xp: Any, normals: Any, matrix: Any, offset: Any, log_det: Any, a: Any, b: Any, mmse: Any) -> Any:
    mapped = matrix @ normals + offset
    misfit, gap = (mapped * mapped).reshape(2, *normals.shape).sum(1)
    own = 1 / (1 + xp.exp(xp.clip(log_det + ((normals * normals).sum(0) - misfit) / 2, -50, 50)))
    risks = []
    for j, error in enumerate((a[1] * (1 - own), a[0] * own)):
        first, second = b[0, j] * own, b[1, j] * (1 - own)
        risks.append(error + first * mmse[0] + second * mmse[1] + gap * first * second / (first + second))
    return xp.minimum(*risks)


def numpy_cost(seed: int, problem: Binary, draws: int) -> tuple[float, float]:
    """Cache-sized blocks, a fast generator and precomposed maps. Returns the cost and its standard error."""
    size, rng = len(problem.U), np.random.Generator(np.random.SFC64(seed))
    block, value, variance = min(max(_BLOCK_FLOATS // size, 1024), draws // 16), 0.0, 0.0
    for maps in problem.maps():
        normals = (rng.standard_normal((size, block), np.float32) for _ in range(draws // block))
        means = np.array([_least_risk(np, x, *maps).mean() for x in normals], float)
        value, variance = value + means.mean(), variance + means.var(ddof=1) / len(means)
    return value, variance**0.5


@functools.partial(jax.jit, static_argnames="draws")
def vmap_cost(key: jax.Array, maps: list[Any], draws: int) -> jax.Array:
    """One `vmap` over `jax.random.normal`."""
    total = jnp.zeros(())
    for subkey, one in zip(jax.random.split(key), maps, strict=True):
        normals = jax.random.normal(subkey, (draws, one[0].shape[1], 1))
        total += jax.vmap(lambda x, one=one: _least_risk(jnp, x, *one))(normals).mean()
    return total
