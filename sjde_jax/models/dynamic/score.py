"""The gradient of a dynamic model's evidence and posterior loss, backwards through its filter."""

import jax
import jax.numpy as jnp

from sjde_jax._core.arrays import take
from sjde_jax._core.derivatives import differentiable_repeat
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.paths import for_each_path
from sjde_jax._core.pytree import pytree, replace
from sjde_jax._core.types import Array, Gains, PyTree
from sjde_jax.models.dynamic.filtering import DynamicFilter, GivenStep
from sjde_jax.models.dynamic.parameters import DynamicParameters
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.score import Ended, RecordScore, frozen_estimate


@pytree
class DynamicScore(RecordScore):
    model: DynamicParameters

    @property
    def floats_per_path(self) -> int:
        model = self.model
        return model.num_hypotheses * (model.num_params * (1 + model._ar.shape[1])) ** 2 // model._num_blocks

    def of_records(self, ended: Ended, ys: Array, Hs: Gains, times: Array) -> Array:
        filter, pinned = (
            replace(DynamicFilter.of(self.model), is_differentiable=True),
            self.model.gaussian_model._pinned,
        )
        estimates = (jax.vmap(frozen_estimate, (0, None))(ended, pinned) - filter.origin).T
        designs = 1 if Hs is None else Hs.shape[-1]

        def add_step(t: Array, carried: PyTree) -> PyTree:
            (of_design, of_readings), total = carried
            y, H = jax.tree.map(lambda x: take(x, t)[None], (ys, Hs))
            of_design, factors = filter.prepare(of_design, GivenStep(H, None), False)
            state = FilterState(of_design, filter.update(factors, of_readings, filter.reading(y, H, None)))
            found = filter.evidence(state).posteriors
            terms = ended.on_density.T * found.log_evidence + ended.on_loss.T * stack(found.expected_losses(estimates))
            return state._replace(of_design=for_each_path(of_design, designs)), total + jnp.where(
                t + 1 == times, terms, 0
            ).sum()

        first = filter.start(None if Hs is None else Hs[0, ..., 0])
        first = FilterState(for_each_path(first.of_design, designs), for_each_path(first.of_readings, len(times)))
        return differentiable_repeat(times.max(), len(ys), add_step, (first, jnp.zeros(())))[1]
