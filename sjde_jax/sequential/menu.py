"""The design in which a plan chooses each step's H."""

from typing import Annotated

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, pytree, static
from sjde_jax._core.types import Array, ArrayLike
from sjde_jax.models.base import Model
from sjde_jax.models.shapes import shapes_of

MAX_OPTIONS = 2**14


@pytree
class Menu:
    """K measurements, of which a plan picks one at each step from the readings so far. Pass it as the `design`.

    Args:
        options: K values of H, stacked.
        costs: [K], what each one costs; 1 by default. The plan minimises the mean of their sum.
        repeat: whether an option may be used more than once.

    Raises:
        InputError: for more than 16,384 options, or for costs that are not positive or not one for each option.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> model = sj.LinearGaussian(means=3 * np.eye(3), covs=0)  # the signal is in one of three cells
        >>> plan = sj.plan(jax.random.key(0), model, sj.Targets(0.05), sj.Menu(np.eye(3)), 10, stop_on="readings")
        >>> print(f"{plan.mean_cost:.0f}")
        2
    """

    options: Array
    costs: Array
    repeat: bool = static()

    def __init__(
        self,
        options: Annotated[ArrayLike, "K M N"],
        costs: Annotated[ArrayLike, "K"] | None = None,
        repeat: bool = True,
    ) -> None:
        if not checks.is_concrete(options, costs):
            raise InputError(
                "A menu cannot be traced, and its plan has no gradient. Take differences of plans instead."
            )
        options = checks.as_numbers("options", options, allow_complex=True)
        if not options.ndim or not 1 <= len(options) <= MAX_OPTIONS:
            raise InputError(f"options has shape {options.shape}. Stack 1 to {MAX_OPTIONS:,} values of H.")
        costs = checks.positive("costs", checks.as_numbers("costs", 1.0 if costs is None else costs))
        costs = np.full(len(options), costs) if not costs.ndim else costs
        checks.with_shape("costs", costs, (len(options),), "one cost for each option")
        checks.as_instance("repeat", repeat, bool | np.bool_, "True or False")  # type: ignore[arg-type]
        assign(self, options=checks.as_floats(options, options.dtype.kind == "c"), costs=checks.as_floats(costs))
        assign(self, repeat=bool(repeat))


def as_options(menu: Menu, model: Model) -> Array:
    """In the model's standard shape."""
    return shapes_of(model).as_H("The menu's options", menu.options, len(menu.options))
