"""The log likelihood of recorded trials under a dynamic model, for fitting it."""

import jax

from sjde_jax._core.linalg import squared_norm
from sjde_jax._core.paths import for_each_path
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.dynamic.filtering import DynamicFilter, GivenStep
from sjde_jax.models.dynamic.parameters import DynamicParameters


def log_likelihoods(model: DynamicParameters, ys: Array, Hs: Array, observed: Array) -> Array:
    """[T, J, trials], of each step given the earlier ones, up to a constant.

    The arguments have the steps first and the trials last. Trials may share `Hs` and `observed`.
    """
    filter = replace(DynamicFilter.of(model), is_differentiable=True)

    @jax.checkpoint
    def add_step(state: PyTree, step: tuple[Array, Array, Array]) -> tuple[PyTree, Array]:
        y, H, is_seen = (x[None] for x in step)
        of_design, factors = filter.prepare(state[0], GivenStep(H, is_seen), False)
        means, innovations = filter.innovations(factors, state[1], filter.reading(y, H, is_seen))
        misfits = squared_norm(innovations, 1) + factors.kalman.log_det
        return (for_each_path(of_design, designs), means), -model.gaussian_model._half * misfits

    first, designs = filter.start(Hs[0, ..., 0]), max(Hs.shape[-1], observed.shape[-1])
    state = for_each_path(first.of_design, designs), for_each_path(first.of_readings.means, ys.shape[-1])
    return jax.lax.scan(add_step, state, (ys, Hs, observed))[1]
