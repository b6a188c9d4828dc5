"""What a design tells, in the form that the cost takes: a root of U or u, or the steps themselves."""

from sjde_jax._core.arrays import namespace, quietly, to_host
from sjde_jax._core.compiling import portable
from sjde_jax._core.linalg import diagonal, psd_root
from sjde_jax._core.types import Array, ArrayLike, Gains, Scalar
from sjde_jax.models.base import Model, Statistics
from sjde_jax.models.history import Information

_ROUNDING = 1e-4  # information that falls short by this share counts as equal

_prepared = portable(lambda model, given: model._prepared(given))
_in_statistics = portable(lambda model, stats: model._information_in(stats))


def prepared(model: Model, given: Information) -> Information:
    """From the form that users give."""
    return given if model._traits.keeps_steps else _prepared(model, given)


def as_given(model: Model, root: Array) -> Array:
    """U or u from its root."""
    return model._given(root)


def of_steps(model: Model, Hs: Array, count: Scalar) -> Information:
    """Of the first `count` steps. Any axes of `count` are paths, which come first in Hs."""
    with quietly():
        return to_host(model)._information(to_host(Hs), count)


def of_repeats(model: Model, H: Gains, count: Scalar, most: int) -> Information:
    """Of `count` steps, at most `most`, that all have this H."""
    with quietly():
        return to_host(model)._repeated_information(to_host(H), count, most)


def in_statistics(model: Model, stats: Statistics) -> Information:
    return model._information_in(stats) if model._traits.keeps_steps else _in_statistics(model, stats)


def statistics_of(model: Model, ys: ArrayLike, Hs: Gains, count: Scalar) -> Statistics:
    """Of the first `count` steps of a checked record."""
    return model._gather(ys, Hs, count)


def steps_kept(model: Model, stats: Statistics) -> Statistics | None:
    """The statistics, if they are the steps themselves and so serve as the filter's state too."""
    return stats if model._traits.keeps_steps else None


def covers(model: Model, root: Array, wanted: Array) -> Array:
    """Whether it is at least as much as `wanted` in every direction. Any first axes of `root` are paths."""
    if wanted.ndim == 1:
        return (root >= (1 - _ROUNDING) * wanted).all(-1)
    xp, least = namespace(root, wanted), model._given(wanted)
    return xp.isfinite(psd_root(model._given(root) - least + _ROUNDING * xp.diag(diagonal(least)))).all((-2, -1))
