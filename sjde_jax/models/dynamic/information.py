"""The fixed sample of a dynamic model. No few statistics are sufficient, so each draw goes through the filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import namespace, padded, repeat, rounded, scan, select, take, trailing
from sjde_jax._core.derivatives import differentiable_repeat
from sjde_jax._core.devices import ceil_power_of_two
from sjde_jax._core.errors import InputError
from sjde_jax._core.hypotheses import pick
from sjde_jax._core.paths import for_each_path, take_paths, with_paths_axis
from sjde_jax._core.pytree import pytree, replace
from sjde_jax._core.seeds import fold, normals
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, PyTree, Scalar, Seed
from sjde_jax.models.dynamic.filtering import DesignPart, DynamicFilter, GivenStep
from sjde_jax.models.dynamic.parameters import DynamicParameters
from sjde_jax.models.dynamic.statistics import DynamicStatistics
from sjde_jax.models.dynamic.steps import StepsWithGaps
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.gaussian.channel import Channel
from sjde_jax.models.gaussian.shapes import count_steps
from sjde_jax.models.gaussian.sources import many_source
from sjde_jax.models.information import SampleLaw, limit_of, sample_law_of
from sjde_jax.models.nested import NestedSource
from sjde_jax.models.posteriors import Draws, Moments, Source
from sjde_jax.models.sampling import sampler_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.models.steps import MAX_STEPS, capacity_for

_LEAST_ROOM = 16  # for a user's steps. A gradient pays for the padding too, so they get less than a search's
_SETTLING_STEPS = 512  # after which the filter is taken to be near its steady state; if not, the floor is only too low


def _given(steps: StepsWithGaps, t: Array) -> GivenStep:
    """Of steps that have the paths last."""
    return GivenStep(*jax.tree.map(lambda x: take(x, t)[None], (steps.Hs, steps.observed)))


@pytree
class FilteredSource(NestedSource):
    """Each reading is its own hypothesis's prediction plus a surprise, so the draws move smoothly with the model."""

    @property
    def floats_per_draw(self) -> int:
        """With the states that a gradient keeps."""
        return self.steps.capacity * self.floats_at_once // 4

    @property
    def floats_at_once(self) -> int:
        example = None if self.steps.Hs is None else np.zeros(self.steps.Hs.shape[np.ndim(self.steps.count) + 1 :])
        size = self.model.num_params + (1 + self.model._ar.shape[1]) * len(self.model.gaussian_model._gains(example))
        return 6 * self.model.num_hypotheses * (1 + self.model.is_complex) * (size + 1)

    def draws(self, density: Any, noise: Array, sign: int) -> Draws:
        return self._drawn(jnp.full(len(noise), density), noise, None, is_differentiable=True)

    def draws_on(self, hypotheses: Array, seeds: Seed, paths: Array | None) -> Draws:
        return self._drawn(hypotheses, seeds, paths, is_differentiable=False)

    def _drawn(self, hypotheses: Array, seeds: Seed, paths: Array | None, is_differentiable: bool) -> Draws:
        xp, model = namespace(self, seeds), self.model
        steps = (
            with_paths_axis(self.steps) if paths is None else jax.tree.map(lambda x: xp.moveaxis(x, 0, -1), self.steps)
        )
        filter = rounded(replace(DynamicFilter.of(model), is_differentiable=is_differentiable))
        seeds, since = fold(seeds, hypotheses).T, steps.count if steps.since is None else steps.since

        def of_draws(tree: PyTree) -> PyTree:
            return tree if paths is None else take_paths(tree, paths)

        def add_step(t: Array, state: PyTree) -> PyTree:
            (of_design, of_readings), least = state
            later, factors = filter.prepare(of_design, _given(steps, t), True)
            factors, units = of_draws(factors), normals(seeds, t, factors.num_readings, model.is_complex)
            reading = pick(filter.readings_with(factors, of_readings.means.value, units), hypotheses)
            after, mmse = filter.update(factors, of_readings, reading), later.uncertainty.mmse
            after = after if paths is None else select(of_draws(t < steps.count), after, of_readings)
            least = xp.where(t < steps.count, xp.where(t < xp.maximum(since, 1), mmse, xp.minimum(least, mmse)), least)
            return FilterState(for_each_path(later, len(since)), after), least

        first = filter.start(None if steps.Hs is None else steps.Hs[0, ..., 0])
        first = FilterState(
            for_each_path(first.of_design, len(since)), for_each_path(first.of_readings, len(hypotheses))
        )
        state, count = (first, first.of_design.uncertainty.mmse), xp.minimum(steps.count.max(), steps.capacity)
        if is_differentiable:
            last, least = differentiable_repeat(count, steps.capacity, add_step, state)
        else:
            last, least = repeat(count, add_step, state, xp)
        log_evidence, means, _ = filter.evidence(last).posteriors
        # A rule that stops on the readings might wait until the hypotheses agree on x, so a proof must allow for that.
        has_distances = of_draws((since > 0) | (steps.count == 0))
        pinned = with_paths_axis(model.gaussian_model._centred_pinned)
        pinned = pinned and pinned._replace(mask=pinned.mask * has_distances)
        weight = xp.where(of_draws(steps.count > steps.capacity), np.nan, 1).astype(least.dtype)
        draws = Draws(Moments(log_evidence, means * has_distances, of_draws(least)), pinned, weight)
        return jax.tree.map(lambda x: xp.moveaxis(x, -1, 0), for_each_path(draws, len(hypotheses)))


class DynamicLaw(SampleLaw):
    """Its information is the steps themselves."""

    model: DynamicParameters

    def checked(self, information: ArrayLike) -> StepsWithGaps:
        if isinstance(information, StepsWithGaps):
            return information
        if not shapes_of(self.model).H_ndim:
            count = checks.as_count("information (t)", information, least=0, most=MAX_STEPS)
            Hs = None
        elif checks.as_numbers("information", information, allow_complex=True).ndim == 0:
            raise InputError("The order of this model's steps matters, so information must be H_1..H_t stacked.")
        else:
            Hs = shapes_of(self.model).as_H("information", information, count := count_steps("Hs", information))
        room = ceil_power_of_two(max(count, _LEAST_ROOM))
        return StepsWithGaps(padded(Hs, room), np.asarray(count, np.int32), room)

    def given_for(self, Hs: Any) -> StepsWithGaps:
        return self.checked(Hs)

    def prepared(self, given: StepsWithGaps) -> StepsWithGaps:
        return given

    def of_steps(self, Hs: Gains, count: Scalar) -> Any:
        return StepsWithGaps.of(Hs, count, Hs.shape[np.ndim(count)])

    def of_repeats(self, H: Gains, count: Scalar, most: int) -> Any:
        room = capacity_for(most)
        return StepsWithGaps.of(None if H is None else namespace(H).broadcast_to(H, (room, *H.shape)), count, room)

    def in_statistics(self, stats: DynamicStatistics) -> StepsWithGaps:
        return stats.information

    def at_best(self, information: StepsWithGaps, since: Scalar) -> StepsWithGaps:
        if self.model.transition is None:
            return information
        return replace(information, since=0 * information.count + namespace(since).asarray(since, np.int32))

    def draw_statistics(self, key: Key, hypothesis: Index, given: StepsWithGaps) -> tuple[Array, DynamicStatistics]:
        x, ys = sampler_of(self.model).record(key, hypothesis, given)
        ys = ys if given.observed is None else jnp.where(given.observed, jnp.asarray(ys), np.nan)
        return x, summariser_of(self.model).of_record(ys, given.Hs, given.count)

    def source(self, information: StepsWithGaps, means: bool) -> FilteredSource:
        # With every field in use, all the steps of one size share a program.
        since = information.count if information.since is None else information.since
        return FilteredSource(self.model, replace(information, since=since))

    def limit(self, information: StepsWithGaps | None) -> Source:
        """If the dynamics matter in the limit, the hypothesis is taken as revealed, which gives a lower bound."""
        model, gaussian = self.model, self.model.gaussian_model
        if model.transition is None and len(model._ar) == 1:
            gathered = information and sample_law_of(gaussian).of_steps(information.Hs, information.count)
            return limit_of(gaussian)(gathered)  # type: ignore[misc]
        zeros = np.zeros((model.num_hypotheses, 1))
        floors = zeros[:, 0] if information is None or model.transition is None else self._least_mmse(information)
        rules_out = ~np.eye(model.num_hypotheses, dtype=bool)
        channel = Channel(zeros, zeros + 1, zeros + 1, zeros, zeros, zeros[:, 0], floors, True, rules_out=rules_out)
        return many_source(jax.tree.map(namespace(floors).asarray, channel), True)

    def _least_mmse(self, information: StepsWithGaps) -> Array:
        """[J], if these steps repeat. From any time on it stays above what a known x_1 has led to by then."""
        steps, xp = with_paths_axis(information), namespace(self, information)
        filter = replace(DynamicFilter.of(self.model), is_differentiable=xp is not np)
        period, times = xp.maximum(information.count, 1), np.arange(max(_SETTLING_STEPS, 2 * information.capacity))

        def mmse_from(first: DesignPart) -> Array:
            def add_step(of_design: DesignPart, t: Array) -> tuple[DesignPart, Array]:
                later = filter.prepare(of_design, _given(steps, t % period), False)[0]
                return later, later.uncertainty.mmse[:, 0]

            return scan(add_step, first, times, xp)[1]

        first = filter.start(information.at(0)).of_design
        known = first._replace(uncertainty=jax.tree.map(xp.zeros_like, first.uncertainty))
        last_period = xp.where(trailing(times >= len(times) - period, 1), mmse_from(known), np.inf)
        return xp.minimum(mmse_from(first).min(0), last_period.min(0))
