"""The dynamic models as one linear system, whose state is x_t and the last p values of the noise.

    x_t = F x_(t-1) + shift + process noise,    w_t = sum_k ar[k] w_(t-1-k) + e_t,    y_t = G_t x_t + centres + w_t.

Vectors are [..., J, B, rows, P]: hypotheses, blocks, and paths. A block has n coordinates of x and m readings, so its
state has D = n + p m rows. A matrix is a stack of such vectors, with its columns first.
"""

from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.arrays import namespace, stop_gradient
from sjde_jax._core.paths import inner, product, take_paths
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, Gains
from sjde_jax.models.autoregression import Predictors, predictors
from sjde_jax.models.dynamic.parameters import DynamicParameters
from sjde_jax.models.gaussian import noise


def joined(parts: list[Array], axis: int) -> Array:
    """Concatenates arrays whose other axes broadcast. `axis` is counted from the end."""
    xp = namespace(parts)
    shape = list(np.broadcast_shapes(*((*part.shape[:axis], 1, *part.shape[axis + 1 :]) for part in parts)))
    return xp.concatenate(
        [xp.broadcast_to(part, (*shape[:axis], part.shape[axis], *shape[axis + 1 :])) for part in parts], axis
    )


def columns_of(matrices: Array) -> Array:
    """From [J, B, rows, columns]."""
    return namespace(matrices).moveaxis(matrices, -1, 0)[..., None]


class Drift(NamedTuple):
    transitions: Array  # [J or 1, B, n, n, 1]
    shifts: Array
    roots: Array  # of the process noise
    covs: Array


class SystemStep(NamedTuple):
    """The system at one step."""

    rows: Array  # G [J or 1, B, m, n, P]
    centres: Array
    ar: Array  # [J or 1, 1, 1, p, P]
    noise_roots: Array  # of e_t
    moves: Array  # [P]; x does not before its first reading


@pytree
class System:
    """x is measured from the model's origin, and the readings from what that origin would give."""

    drift: Drift | None
    predictors: Predictors
    noise_var: Array
    matrices: Array | None  # with the offsets, for a model that takes no H
    offsets: Array | None
    prior_means: Array
    prior_roots: Array
    prior_covs: Array

    @classmethod
    def of(cls, model: DynamicParameters) -> "System":
        gaussian, drift = model.gaussian_model, None
        if model.transition is not None:
            noises = map(columns_of, (model._process_roots(), model._process_covs()))
            drift = Drift(model._transitions()[..., None], model._shifts()[..., None], *noises)
        roots = stop_gradient(gaussian)._prior_roots(False)
        priors = [columns_of(model._in_blocks(x)) for x in (roots, gaussian._prior_covs)]
        means = gaussian._centred_means.reshape(model.num_hypotheses, model._num_blocks, -1, 1)
        return cls(drift, predictors(model._ar), gaussian.noise_var, *gaussian._signal_map(), means, *priors)

    @property
    def order(self) -> int:
        return self.predictors.coefficients.shape[1]

    @property
    def size(self) -> int:
        return self.prior_means.shape[-2]

    def at(self, time: Array, moves: Array, H: Gains) -> SystemStep:
        """The step that follows `time` [P] others. H has the paths last."""
        xp, blocks, real = namespace(self, time, H), self.prior_means.shape[1], self.predictors.variances.dtype
        centres: Any = np.zeros((1, 1, 1, 1), real)
        if self.matrices is not None and self.offsets is not None:
            rows, centres = self.matrices[:, None, ..., None], self.offsets[:, None, :, None]
        elif H.ndim == 3:
            rows = H[None, None]
        else:  # a gain for each coordinate
            rows = H[None, :, None, None] if blocks > 1 else (H * np.eye(len(H), dtype=real)[..., None])[None, None]
        ar, variances = take_paths(self.predictors, xp.minimum(time, self.order))
        if blocks > 1:
            roots = xp.sqrt(self.noise_var).reshape(1, 1, -1, 1, 1)
        else:
            roots = columns_of(noise.lower_root(self.noise_var, rows.shape[2])[None, None])
        return SystemStep(rows, centres, ar[:, None, None], roots * xp.sqrt(variances)[:, None, None], moves)

    def predicted(self, step: SystemStep, state: Array, shifts: Any = 0) -> tuple[Array, Array, Array]:
        """x_t and w_t but for the step's fresh noise, and the earlier w. `shifts` are added to an x that moves."""
        xp, readings = namespace(self, step, state), step.rows.shape[2]
        x, past = state[..., : self.size, :], state[..., self.size :, :]
        if self.drift is not None:
            x = xp.where(step.moves, product(self.drift.transitions, x) + shifts, x)
        if not self.order:
            return x, np.zeros((1,) * x.ndim, x.dtype), past
        by_lag = past.reshape(*past.shape[:-2], self.order, readings, -1).swapaxes(-2, -3)
        return x, inner(step.ar, by_lag, -2), past

    def outputs(self, step: SystemStep, x: Array, w: Array, past: Array) -> tuple[Array, Array]:
        """The reading, less its centre, and the next state."""
        reading, readings = product(step.rows, x) + w, step.rows.shape[2]
        if not self.order:
            return reading, x
        w = namespace(w).broadcast_to(w, (*w.shape[:-2], readings, w.shape[-1]))
        return reading, joined([x, w, past[..., :-readings, :]], -2)

    def at_rest(self, x: Array, readings: int) -> Array:
        """The state with this x, and no noise so far."""
        return joined([x, np.zeros((1,) * (x.ndim - 2) + (self.order * readings, 1), x.dtype)], -2)
