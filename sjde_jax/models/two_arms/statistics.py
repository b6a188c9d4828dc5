"""Two arms' sums: as statistics, and as a fixed sample. The information is each arm's sum of H, [2]."""

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, stop_gradient, to_device
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import log_sum_exp
from sjde_jax._core.paths import only_path
from sjde_jax._core.pytree import pytree
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array, ArrayLike, Gains, Scalar
from sjde_jax.models.counts.filtering import Counted
from sjde_jax.models.counts.statistics import CountLaw, CountStatistics, CountSummariser
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.information import Information
from sjde_jax.models.posteriors import Draws, Posterior
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.two_arms.parameters import NORMALS_PER_PAIR, TwoArmParameters


class TwoArmSummariser(CountSummariser):
    def statistics(self, time: Array, state: FilterState) -> CountStatistics:
        return CountStatistics(time, state.of_readings.total[..., 0], state.of_design.value[..., 0])

    def state(self, stats: CountStatistics) -> FilterState:
        return FilterState(Total(stats.information[..., None], None), Counted(stats.total[..., None], None))

    def check(self, stats: CountStatistics) -> None:
        super().check(stats)
        if np.shape(stats.total)[-1:] != (2,):
            raise InputError("stats are of one arm, but the model has two. Start from this model's init().")

    def review(self, stats: CountStatistics) -> None:
        self.check(stats)
        for k, arm in enumerate(self.model._arms):
            arm._review_exposure(stats.information[..., k])
            arm._review_posterior(stats.total[..., k], stats.information[..., k])

    def posterior(self, stats: CountStatistics) -> Posterior:
        found = self.model._posteriors(stats.total[..., None], stats.information[..., None])
        log_evidence, means, variances, covariance = only_path(found)
        covs = namespace(means).where(np.eye(2, dtype=bool), variances[..., None], covariance[:, None, None])
        return Posterior(means, covs, variances.sum(1), log_evidence)

    def needs_double(self, ys: np.ndarray) -> bool:
        return bool(np.nansum(ys, 0).max(initial=0) * np.finfo(np.float32).eps > 1)


@pytree
class TwoArmSource:
    """Draws the rates, and then the counts. Those cannot move with the model, so their weights carry its gradient."""

    model: TwoArmParameters
    exposures: Array
    num_normals = NORMALS_PER_PAIR + 2
    signs = (1,)

    @property
    def num_hypotheses(self) -> int:
        return self.model.num_hypotheses

    num_densities = num_hypotheses

    @property
    def floats_per_draw(self) -> int:
        return 32 * self.num_hypotheses * (self.model._arm.means.shape[-1] + 6)

    def draws(self, density: Array, noise: Array, sign: int) -> Draws:
        xp, model, exposures = namespace(self, noise), self.model, self.exposures[:, None]
        fixed, sizes = stop_gradient((model, exposures))
        own = 0.5**0.5 * xp.stack([noise[1] - noise[0], noise[1] + noise[0]])  # the difference gets the best normal
        posteriors = model._moments(fixed._counts(sizes, fixed._drawn(density, noise[2:]), own), exposures)
        if is_concrete(self):
            return Draws(posteriors, model._pinned)
        log_density = log_sum_exp(posteriors.log_evidence)
        return Draws(posteriors, model._pinned, xp.exp(log_density - stop_gradient(log_density)))


class TwoArmLaw(CountLaw):
    def checked(self, information: ArrayLike) -> Array:
        return shapes_of(self.model).as_H("information (each arm's sum of H)", information)

    def given_for(self, Hs: ArrayLike | None) -> Array:
        Hs = checks.as_numbers("Hs", Hs)
        return to_device(shapes_of(self.model).as_H("Hs", Hs, len(np.atleast_1d(Hs))).sum(0))

    def prepared(self, information: Information) -> Array:
        return information

    def of_steps(self, Hs: Gains, count: Scalar) -> Array:
        xp = namespace(Hs, count)
        return xp.where((xp.arange(Hs.shape[-2]) < xp.asarray(count)[..., None])[..., None], Hs, 0).sum(-2)

    def of_repeats(self, H: Gains, count: Scalar, most: int) -> Array:
        return H * namespace(H, count).asarray(count)[..., None]

    def in_statistics(self, stats: CountStatistics) -> Array:
        return stats.information

    def source(self, information: Array, means: bool) -> TwoArmSource:  # type: ignore[override]
        for k, arm in enumerate(self.model._arms):
            arm._review_exposure(information[..., k])
        xp, paths = namespace(self, information), information.shape[:-1]
        return TwoArmSource(jax.tree.map(lambda x: xp.broadcast_to(x, paths + x.shape), self.model), information)
