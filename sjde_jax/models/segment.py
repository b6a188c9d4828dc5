"""All the values of x on a straight line between two."""

from typing import Annotated

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.types import Array, ArrayLike


@pytree
class Segment:
    """All the values on the straight line from `start` to `end`.

    In `Targets(at=...)` an error holds at each of them. As a prior of a `Binomial` or a `Poisson`, it is uniform along
    the line.

    Args:
        start, end: [N], or two numbers.

    Raises:
        InputError: if the two are not finite values of one shape.

    Examples:
        >>> import sjde_jax as sj
        >>> print(sj.Segment([0.05, 0.05], [0.2, 0.2]).end)
        [0.2 0.2]
    """

    start: Array
    end: Array

    def __init__(self, start: Annotated[ArrayLike, "N"], end: Annotated[ArrayLike, "N"]) -> None:
        ends = [checks.as_numbers(name, x, allow_complex=True) for name, x in (("start", start), ("end", end))]
        if ends[0].size != ends[1].size or not ends[0].size or max(x.ndim for x in ends) > 1:
            raise InputError(
                f"A Segment runs from one value of x to another, but start has shape {ends[0].shape} and end has "
                f"{ends[1].shape}. Give two numbers, or two lists of one length."
            )
        start, end = (checks.as_floats(x, x.dtype.kind == "c").reshape(-1) for x in ends)
        assign(self, start=start, end=end)
