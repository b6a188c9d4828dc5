"""What the step asks of a model: a filter that takes in readings, and a simulator that draws them.

Paths lie on the last axis of every array here, and an axis of length 1 is shared. A filter's state has two parts. One
depends on H alone, so paths with the same H share it and its algebra. The other holds what the readings have shown.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

from sjde_jax._core.arrays import select
from sjde_jax._core.types import Array, Gains, PyTree, Scalar, Seed
from sjde_jax.models.definition import Definition
from sjde_jax.models.posteriors import Evidence, Pinned


class FilterState(NamedTuple):
    of_design: PyTree
    of_readings: PyTree


class Filter(Protocol):
    """Steps come stacked as [steps, ..., P], and the first `count` are real. A stack of one H stands for them all."""

    @property
    def pinned(self) -> Pinned | None:
        """The fixed estimates, in the coordinates of its posteriors."""

    @property
    def origin(self) -> Array:
        """[N], from which its posteriors measure x."""

    def start(self, H: Gains) -> FilterState:
        """No data yet. `H` is an example of one step's."""

    def gains(self, Hs: Gains, observed: Array | None, count: Array) -> PyTree:
        """H in the filter's own form. `observed` is shaped like ys, or is None if no reading is missing."""

    def reading(self, ys: Array, Hs: Gains, observed: Array | None) -> PyTree:
        """y in the filter's own form."""

    def is_blank(self, Hs: Gains, observed: Array) -> Array | bool:
        """[P]: whether one step's H was left empty for a missing reading, and so says nothing of the gains."""

    def strength(self, gains: PyTree) -> Array:
        """[D, P]: positive figures that add up over steps, and differ between designs that differ in effect.

        Stored plans hold them, so they are part of the file format.
        """

    def prepare(self, of_design: PyTree, gains: PyTree, for_many: bool) -> tuple[PyTree, PyTree]:
        """The design's part after these steps, and the factors for `update`. `for_many` paths they repay more work."""

    def update(self, factors: PyTree, of_readings: PyTree, reading: PyTree) -> PyTree:
        """The readings' part after these steps."""

    def evidence(self, state: FilterState) -> Evidence: ...

    def information(self, state: FilterState) -> PyTree:
        """As the cost takes it, with the paths first."""

    def floats_per_path(self, H: Gains, shares_design: bool) -> int:
        """The working memory of one step."""


@functools.singledispatch
def filter_of(
    model: Definition, max_time: int = 1, *, tracks_information: bool = False, on_real_data: bool = False
) -> Filter:
    """For runs of up to `max_time` steps. On real data it flags outliers, which simulated data do not have."""
    raise NotImplementedError


class Strata(NamedTuple):
    """Spreads the x of each group of trials evenly. Groups stay independent, so they give the standard error."""

    seeds: Seed  # [J, trials, 2], the same within a group
    ranks: Array  # [trials], within the group


class Simulator(Protocol):
    """Draws x, and readings in the form of the filter that it was made for."""

    @property
    def pools_steps(self) -> bool:
        """Whether `read` takes several steps at once."""

    def draw(self, seeds: Seed, strata: Strata, H: Gains) -> PyTree:
        """What is hidden from the filter, for seeds [J, trials, 2]. The leaves are [..., J, trials], and `x` is one."""

    def gains(self, Hs: Gains, count: Array) -> PyTree: ...

    def read(
        self, hidden: PyTree, gains: PyTree, Hs: tuple[Gains, Gains], start: Array, count: Array
    ) -> tuple[PyTree, PyTree]:
        """The reading of `count` steps after `start`. `Hs` are as the filter's model and as the truth take them."""


@functools.singledispatch
def simulator_of(model: Definition, filter: Filter, H: Gains, most_steps: int) -> Simulator:
    """Of the model's own data. `H` is an example of one step's, and `most_steps` may be read at once."""
    raise NotImplementedError


def with_new_truth(hidden: PyTree, new: PyTree, time: Scalar, where: Array | bool) -> PyTree:
    """A simulator's hidden part, with the x and the hypothesis of another after `time` steps. Its noise goes on."""
    own = {name: getattr(new, name) for name in ("x", "signal", "hypothesis") if hasattr(new, name)}
    own |= {"drawn_at": time} if hasattr(new, "drawn_at") else {}
    return hidden._replace(**select(where, own, {name: getattr(hidden, name) for name in own}))


class Predictor(Simulator, Protocol):
    """The simulator of a model with exact posteriors."""

    def predictor(
        self, hidden: PyTree, factors: PyTree, known: PyTree, hypothesis: Array, pairs: int, start: Array
    ) -> Callable[[Array], PyTree]:
        """Draw k < 2 pairs of the next reading, given the data so far and a hypothesis."""


class ResumableFilter(Filter, Protocol):
    """The filter of a model that keeps its steps."""

    def resumed(self, stats: PyTree) -> FilterState:
        """From empty statistics, whose shapes may not be known yet."""


class LinearFilter(Filter, Protocol):
    """The filter of a model whose H is a gain on x, with Gaussian noise."""

    def innovations(self, factors: PyTree, means: PyTree, reading: Array) -> tuple[PyTree, Array]:
        """The next means, and the reading's surprise under each hypothesis, [J, M, P], which should be white."""

    def sensitivities(self, factors: PyTree) -> Array:
        """[J, M, N, P]: how the innovations move with x."""

    def best_fits(self, state: FilterState, use_prior: bool) -> tuple[Array, Array]:
        """For one path, the greatest log likelihood over each prior's support, and its x; or else the MAP's."""
