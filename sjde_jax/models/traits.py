"""How exact and how costly a model's posteriors are, from which the other layers choose their methods and sizes."""

import functools
from typing import NamedTuple

from sjde_jax.models.definition import Definition


class Traits(NamedTuple):
    work_per_draw: float  # rough multiplications for one draw of the cost, over all hypotheses
    floats_per_belief: int  # to keep the posteriors of one data set
    has_exact_posteriors: bool = False  # so that they can stand in for the true x, and prove a bound
    has_cheap_draws: bool = False  # so that a search can afford millions
    keeps_steps: bool = True  # its information is H_1..H_t themselves
    has_innovations: bool = False  # which its filter gives, and which should be white
    has_linear_filter: bool = False  # whose sensitivities and best fits can be asked for too
    x_moves: bool = False  # so that more steps may raise the MMSE, and with it C_t
    seed: int = 0  # of its own random numbers


@functools.singledispatch
def traits_of(model: Definition) -> Traits:
    count, size = model.num_hypotheses, model.num_params
    return Traits(work_per_draw=2**16 * count**2 * size, floats_per_belief=count * (size + 2))
