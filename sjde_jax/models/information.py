"""What a fixed sample tells, and draws of such samples for the cost C_t.

Users give information as U, u, a sum of H or the steps. Once *prepared* it is a root of that, or the steps in a buffer.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeAlias, cast

from sjde_jax._core.arrays import namespace, quietly, to_host
from sjde_jax._core.compiling import portable
from sjde_jax._core.linalg import diagonal, psd_root
from sjde_jax._core.types import Array, ArrayLike, Gains, Index, Key, PyTree, Scalar
from sjde_jax.models.definition import Definition, Part
from sjde_jax.models.posteriors import Source
from sjde_jax.models.statistics import Statistics
from sjde_jax.models.traits import traits_of

Information: TypeAlias = PyTree  # in the model's own form, which only it reads

_ROUNDING = 1e-4  # information that falls short by this share counts as equal


class SampleLaw(Part, abc.ABC):
    """The law of a model's fixed sample, which depends on the design only through its information."""

    @abc.abstractmethod
    def checked(self, information: ArrayLike) -> Information:
        """Still in the form that users give."""

    @abc.abstractmethod
    def given_for(self, Hs: ArrayLike | None) -> Information:
        """Of a user's steps, in the form that users give."""

    @abc.abstractmethod
    def prepared(self, given: Information) -> Information: ...

    @abc.abstractmethod
    def of_steps(self, Hs: Gains, count: Scalar) -> Information:
        """Of the first `count` steps. Any axes of `count` are paths, which come first in Hs."""

    @abc.abstractmethod
    def of_repeats(self, H: Gains, count: Scalar, most: int) -> Information:
        """Of `count` steps, at most `most`, that all have this H."""

    @abc.abstractmethod
    def in_statistics(self, stats: Statistics) -> Information: ...

    @abc.abstractmethod
    def draw_statistics(self, key: Key, hypothesis: Index, given: Information) -> tuple[Array, Statistics]:
        """One x, and statistics that follow from it."""

    @abc.abstractmethod
    def source(self, information: Information, means: bool) -> Source:
        """`means` says whether the posterior means will be needed."""

    def lifted(self, given: Information) -> Information:
        """`prepared`, and moved as little as gives the cost a derivative in every direction of the information."""
        return self.prepared(given)

    def at_best(self, information: Information, since: Scalar) -> Information:
        """With each MMSE at its least from step `since` on, so that the cost does not rise with further steps.

        From step 0, no rule that stops within these steps can cost less. An x that stays has nothing to change.
        """
        return information

    def as_given(self, root: Array) -> Array:
        """U or u from its root."""
        raise NotImplementedError

    def why_undetermined(self, information: Callable[[], Information]) -> str | None:
        """What this information leaves undetermined, so that no rule could stop on it. None if there is nothing."""
        return None


@functools.singledispatch
def sample_law_of(model: Definition) -> SampleLaw:
    raise NotImplementedError


# Draws for information that is repeated without end; for None, of data that reveal all that they can.
Limit: TypeAlias = Callable[[Information | None], Source]


@functools.singledispatch
def limit_of(model: Definition) -> Limit | None:
    """If the model says what unlimited data reveal, which gives the cost a floor."""
    return None


def source_of(
    model: Any,
    information: Information | None,
    *,
    means: bool,
    unlimited: bool = False,
    prepared: bool = True,
    lifted: bool = False,
) -> Source:
    """Draws for the cost: at this information, or if `unlimited`, at that repeated without end.

    Information that is not yet `prepared` may be `lifted`, for the sake of a gradient in it.
    """
    build = _source if model.__needs_jax__ else _portable_source
    return build(model, information, means=means, unlimited=unlimited, prepared=prepared, lifted=lifted)


def _source(model: Any, information: PyTree, *, means: bool, unlimited: bool, prepared: bool, lifted: bool) -> PyTree:
    law = sample_law_of(model)
    if not (prepared or information is None):
        information = law.lifted(information) if lifted else law.prepared(information)
    return cast(Limit, limit_of(model))(information) if unlimited else law.source(information, means)


_portable_source = portable(_source)
_prepared = portable(lambda model, given: sample_law_of(model).prepared(given))
_in_statistics = portable(lambda model, stats: sample_law_of(model).in_statistics(stats))


def prepared(model: Definition, given: Information) -> Information:
    """Steps are handed over as they are, and a root is worked out in double precision or in one program."""
    return given if traits_of(model).keeps_steps else _prepared(model, given)


def information_in(model: Definition, stats: Statistics) -> Information:
    return sample_law_of(model).in_statistics(stats) if traits_of(model).keeps_steps else _in_statistics(model, stats)


@quietly()
def information_of(model: Definition, Hs: Array, count: Scalar) -> Information:
    """`SampleLaw.of_steps`, on the host and in double precision."""
    return sample_law_of(to_host(model)).of_steps(to_host(Hs), count)


def covers(model: Definition, root: Array, wanted: Array) -> Array:
    """Whether it is at least as much as `wanted` in every direction. Any first axes of `root` are paths."""
    if wanted.ndim == 1:
        return (root >= (1 - _ROUNDING) * wanted).all(-1)
    xp = namespace(root, wanted)
    unit = xp.where(wanted.any(), abs(wanted).max(), 1)  # so that the squares stay within float32
    has, least = (sample_law_of(model).as_given(one / unit) for one in (root, wanted))
    return xp.isfinite(psd_root(has - least + _ROUNDING * xp.diag(diagonal(least)))).all((-2, -1))
