"""A count model's two sums: as statistics, and as a fixed sample. Prepared information is the sum of H, as [1]."""

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, to_device, to_host
from sjde_jax._core.pytree import pytree
from sjde_jax._core.summing import Total
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, Scalar
from sjde_jax.models.counts.filtering import Counted
from sjde_jax.models.counts.sources import CountSource
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.information import Information, SampleLaw
from sjde_jax.models.posteriors import Posterior
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import FilterSummariser

_BLURRED = 1e-3  # the share of a chance of failure that float32 may lose beside 1


@pytree
class CountStatistics:
    """The statistics of a count model: the steps `time`, the sum of y `total`, and the sum of H `information`."""

    time: Array
    total: Array
    information: Array
    _failures: Array | None = None  # of a Binomial, since a large `total` would lose them


class CountSummariser(FilterSummariser):
    def statistics(self, time: Array, state: FilterState) -> CountStatistics:
        total, exposure, origin = state.of_readings.total[..., 0], state.of_design.value[..., 0], self.model._zero
        failures = (1 - origin) * exposure - total if self.model._has_trials else None
        return CountStatistics(time, total + origin * exposure, exposure, failures)

    def state(self, stats: CountStatistics) -> FilterState:
        failures = stats.information - stats.total if stats._failures is None else stats._failures
        total = namespace(self, stats).where(self.model._zero > 0, -failures, stats.total)
        return FilterState(Total(stats.information[..., None], None), Counted(total[..., None], None))

    def pooled(self, ys: Array, Hs: Gains, count: Scalar) -> tuple[Array, Array]:
        return jax.tree.map(lambda x: x.sum(-1, keepdims=True), self.side_by_side(ys, Hs, count))

    def check(self, stats: CountStatistics) -> None:
        checks.as_instance("stats", stats, CountStatistics, "statistics that start from this model's init()")

    def review(self, stats: CountStatistics) -> None:
        self.check(stats)
        self.model._review_exposure(stats.information)
        self.model._review_posterior(self.state(stats).of_readings.total[..., 0], stats.information)

    def posterior(self, stats: CountStatistics) -> Posterior:
        log_evidence, means, mmse = self.evidence(stats).posteriors
        return Posterior(means + self.model._zero, mmse[:, None, None], mmse, log_evidence)

    def needs_double(self, ys: np.ndarray) -> bool:
        eps, failures = np.finfo(np.float32).eps, abs(to_host(self.model)._centred_means)
        is_near_one = self.model._origin > 0 and eps > _BLURRED * failures[failures > 0].min(initial=1)
        return bool(is_near_one or np.nansum(ys, 0).max(initial=0) * eps > 1)


class CountLaw(SampleLaw):
    def checked(self, information: ArrayLike) -> Array:
        return shapes_of(self.model).as_H("information", checks.as_scalar("information (the sum of H)", information))

    def given_for(self, Hs: ArrayLike | None) -> Array:
        Hs = checks.as_numbers("Hs", Hs).reshape(-1)
        return to_device(shapes_of(self.model).as_H("Hs", Hs, len(Hs)).sum())

    def prepared(self, information: Information) -> Array:
        return information[..., None]

    def of_steps(self, Hs: Gains, count: Scalar) -> Array:
        xp = namespace(Hs, count)
        return xp.where(xp.arange(Hs.shape[-1]) < xp.asarray(count)[..., None], Hs, 0).sum(-1, keepdims=True)

    def of_repeats(self, H: Gains, count: Scalar, most: int) -> Array:
        return namespace(H, count).asarray(H * count)[..., None]

    def in_statistics(self, stats: CountStatistics) -> Array:
        return stats.information[..., None]

    def draw_statistics(self, key: Key, hypothesis: Index, given: Array) -> tuple[Array, CountStatistics]:
        x_key, key = jax.random.split(key)
        x = self.model.sample_prior(x_key, hypothesis)
        return x, CountStatistics(np.zeros((), np.int32), self.model.sample_reading(key, hypothesis, x, given), given)

    def source(self, information: Array, means: bool) -> CountSource:
        self.model._review_exposure(information)
        return CountSource.of(self.model, information[..., 0])
