"""What the gradient of a plan asks of a model. The readings of a path, and what the rule made of them, are held fixed.

The path's share of a cost is the sum over i of p_i(readings) (c_i + b_i loss_i). A model gives terms whose gradient is

    sum_i on_density_i ∇ log p_i(readings) + on_loss_i ∇ loss_i.

Their values mean nothing. Unless they are by the posterior, x is one of the things that the path has drawn.
"""

import abc
import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, Gains, PyTree, Seed
from sjde_jax.models.definition import Definition
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.posteriors import Pinned


class Ended(NamedTuple):
    """One path, at its stop."""

    hypothesis: Array
    seed: Seed  # from which its x and its readings were drawn
    x: Array
    other_x: PyTree  # another hypothesis's draw
    decision: Array
    estimate: Array
    posterior: PyTree  # from `Score.posterior_in`
    on_density: PyTree  # [J]
    on_loss: PyTree  # [J]
    per_step: PyTree = None  # [J], by which `on_density` falls from step to step, for the terms of the path's own x


def frozen_estimate(ended: Ended, pinned: Pinned | None) -> jax.Array:
    """The path's estimate, which moves only if the user has fixed it."""
    estimate = jnp.asarray(ended.estimate)
    if pinned is None:
        return estimate
    mask, values = map(jnp.asarray, pinned)
    return jnp.where(mask[ended.decision] > 0, values[ended.decision], estimate)


class Score(Protocol):
    """A pytree that holds the model. Its terms are for one path."""

    @property
    def memory(self) -> int:
        """On how many earlier steps' H a reading depends."""

    @property
    def is_by_posterior(self) -> bool:
        """Whether it gives the terms of every hypothesis, and not only of the path's own."""

    @property
    def floats_per_path(self) -> int: ...

    def posterior_in(self, state: FilterState) -> PyTree:
        """What the terms need of the posteriors, with the paths last."""

    def of_step(self, ended: Ended, y: Array, Hs: Gains, memory: PyTree) -> tuple[Array, PyTree]:
        """One step's term, and figures to add up over the steps. `Hs` are the step's own and then the earlier ones."""

    def of_prior(self, ended: Ended, sums: PyTree) -> Array:
        """The term of the priors and of the fixed estimates."""


class RecordScore(abc.ABC):
    """For a model whose terms do not part into steps. They are by the posterior, and of whole records."""

    is_by_posterior = True

    @property
    @abc.abstractmethod
    def floats_per_path(self) -> int:
        """For each step."""

    def posterior_in(self, state: FilterState) -> None:
        return None

    @abc.abstractmethod
    def of_records(self, ended: Ended, ys: Array, Hs: Gains, times: Array) -> Array:
        """The sum of the terms of some paths. These are first in `ended`, and last in `ys` [T, M, P] and `Hs`."""


@functools.singledispatch
def score_of(model: Definition) -> Score:
    raise InputError(
        "This model has no likelihood, so its plan has a gradient in the targets only. Use a GeneralModel."
    )
