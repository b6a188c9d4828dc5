"""Models with dynamics, and the joint Gaussian law of their records, which needs no filter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import sjde_jax as sj


class Case(NamedTuple):
    means: Any
    covs: Any
    noise: Any = 1.0
    transition: Any = None
    process_cov: Any = None
    ar: Any = None
    rows: Any = 1  # of a random H; or H itself
    kind: str = "linear"
    NUMBERS = ("means", "covs", "noise", "transition", "process_cov", "ar")

    def model(self):
        if self.kind == "independent":
            model = sj.IndependentGaussian(self.means, jnp.diagonal(jnp.asarray(self.covs), 0, 1, 2), self.noise)
        elif self.kind == "matrices":
            model = sj.MultiMatrixGaussian(MATRICES, self.means, self.covs, self.noise, offsets=OFFSETS)
        else:
            model = sj.LinearGaussian(self.means, self.covs, self.noise)
        model = model if self.ar is None else sj.CorrelatedNoise(model, self.ar)
        return model if self.transition is None else sj.Drifting(model, self.transition, self.process_cov)

    def design(self, rng, steps):
        if self.kind == "matrices":
            return None
        if np.ndim(self.rows):
            return np.stack([np.array(self.rows, float)] * steps)
        shape = (steps, *(self.rows,) * (self.kind == "linear"), len(self.means[0]))
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if np.iscomplexobj(self.means) else 0)


MATRICES, OFFSETS = np.random.default_rng(0).normal(size=(3, 3, 2)) / 2, np.eye(3) / 2
JERK, UNIT, TURN = np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), np.eye(2), np.array([[0.8, 0.3], [-0.3, 0.8]])
CASES = {
    "fading": Case([[0.0], [0.0]], [[[0.0]], [[2.0]]], transition=0.9, rows=[[1]]),
    "tracking": Case([[0, 0.5]] * 2, [np.diag([1, 0.1])] * 2, 1.0, [[1, 1], [0, 1]], [0 * JERK, JERK], rows=[[1, 0]]),
    "both": Case([[3, 0], [4, 1]], [0 * UNIT, UNIT], [[1, 0.5], [0.5, 2]], TURN, ar=[[0.5, 0], [0.9, -0.4]], rows=2),
    "matrices": Case(np.ones((3, 2)), [JERK, UNIT, UNIT], [1, 2, 1], [UNIT, TURN, -TURN], ar=[0.6], kind="matrices"),
    "independent": Case([[0, 0], [1, 1]], [0 * UNIT, np.diag([1, 2])], [1, 2], 0.8, ar=[0.3, 0.3], kind="independent"),
    "mixed": Case([[0, 0], [1, 1]], [UNIT, UNIT], 2.0, TURN, 0.1 * UNIT, kind="independent"),
    "complex": Case([[0j, 0], [1j, 1]], [0 * UNIT, UNIT + 0j], 2.0, (0.6 + 0.7j) * TURN, ar=[0.5j, 0.2], rows=2),
}


def root(cov):
    values, axes = np.linalg.eigh(cov)
    return axes * values.clip(0) ** 0.5


def correlations(ar, steps):
    companion = np.eye(len(ar), k=-1, dtype=ar.dtype)
    companion[0] = ar
    cov = linalg.solve_discrete_lyapunov(companion, np.diag(np.eye(len(ar))[0]))
    return linalg.toeplitz([(np.linalg.matrix_power(companion, lag) @ cov)[0, 0] / cov[0, 0] for lag in range(steps)])


class Joint:
    """Under each hypothesis, all x and all y are their means plus factors times standard normals."""

    def __init__(self, case, Hs, steps):
        self.steps, self.size, self.is_complex = steps, len(case.means[0]), np.iscomplexobj(case.means)
        self.laws = [self._law(case, Hs, i) for i in range(len(case.means))]

    def _law(self, case, Hs, i):
        def own(value):
            value = np.array(value)
            return value[i] if value.ndim == 3 else value if value.ndim else value * np.eye(self.size)

        mean, cov, F = (
            np.array(case.means[i]),
            np.array(case.covs[i]),
            own(1 if case.transition is None else case.transition),
        )
        shock = root(cov - F @ cov @ F.conj().T if case.process_cov is None else own(case.process_cov))
        means, factors, units = [mean], [np.kron(np.eye(self.steps)[0], root(cov))], np.eye(self.steps)
        for t in range(1, self.steps):
            means.append(mean if case.process_cov is None else F @ means[-1])
            factors.append(F @ factors[-1] + np.kron(units[t], shock))
        maps = [MATRICES[i]] * self.steps if Hs is None else [np.diag(H) if H.ndim == 1 else H for H in Hs]
        reads, ar = linalg.block_diag(*maps), np.atleast_2d(0.0 if case.ar is None else case.ar)
        noise = np.array(case.noise) if np.ndim(case.noise) == 2 else np.eye(len(maps[0])) * case.noise
        noise = np.linalg.cholesky(np.kron(correlations(ar[i % len(ar)], self.steps), noise))
        x_mean, x_factor = np.concatenate(means), np.concatenate(factors)
        y_mean = reads @ x_mean + (np.tile(OFFSETS[i], self.steps) if Hs is None else 0)
        return x_mean, np.c_[x_factor, np.zeros((len(x_mean), len(noise)))], y_mean, np.c_[reads @ x_factor, noise]

    def records(self, i, rng, count):
        """xs [count, T, N] and ys [count, T, M]."""
        x_mean, x_factor, y_mean, y_factor = self.laws[i]
        normals = rng.normal(size=(count, x_factor.shape[1]))
        normals = (normals + 1j * rng.normal(size=normals.shape)) / 2**0.5 if self.is_complex else normals
        pairs = (x_mean, x_factor), (y_mean, y_factor)
        return [(mean + normals @ factor.T).reshape(count, self.steps, -1) for mean, factor in pairs]

    def posterior(self, ys):
        """The log evidence, and the means and covariances of the last x, for one record or several."""
        flat, found = ys.reshape(*ys.shape[:-2], -1), []
        seen, last = ~np.isnan(flat.reshape(-1, flat.shape[-1])[0]), slice(-self.size, None)
        for x_mean, x_factor, y_mean, y_factor in self.laws:
            residuals, factor = (flat - y_mean)[..., seen], y_factor[seen]
            precision = np.linalg.inv(factor @ factor.conj().T)
            misfit = (residuals.conj() * (residuals @ precision.T)).real.sum(-1) - np.linalg.slogdet(precision)[1]
            gain = x_factor[last] @ factor.conj().T @ precision
            rest = x_factor[last] - gain @ factor
            found.append((-misfit / (2 - self.is_complex), x_mean[last] + residuals @ gain.T, rest @ rest.conj().T))
        return [np.array(part) for part in zip(*found, strict=True)]
