"""The interface that the rule, the cost and the simulator use. Underscored methods take checked arguments."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import squared_norm
from sjde_jax.models.belief import Belief, Pinned, Posterior, Source


class Model(abc.ABC):
    """J hypotheses about a parameter vector x of length N, and how x is observed."""

    _pinned: Pinned | None  # the fixed estimates, as given
    _is_exact = True  # whether posteriors are closed forms

    @property
    @abc.abstractmethod
    def num_hypotheses(self) -> int: ...

    @property
    @abc.abstractmethod
    def num_params(self) -> int: ...

    @abc.abstractmethod
    def init(self) -> Any:
        """The statistics of no data."""

    def update(self, stats: Any, y: Any, H: Any = None) -> Any:
        """The statistics after one more step. A NaN in `y` is a missing reading."""
        y, H = self._check_step(y, H)
        return _update(self, self._check_stats(stats), y, H)

    def statistics(self, ys: Any, Hs: Any = None) -> Any:
        """The statistics of recorded steps, all at once. `Hs` holds one H per step, or one for all."""
        ys, Hs = self._check_series(ys, Hs)
        return _statistics(self, ys, Hs, len(ys))

    def posterior(self, stats: Any) -> Posterior:
        """The posterior of x and the evidence under each hypothesis."""
        self._review(self._check_stats(stats))
        return posterior_of(self, stats)

    def sample_statistics(self, key: Array, hypothesis: Any, information: Any) -> tuple[Array, Any]:
        """One draw of (x, statistics) under a hypothesis, at given information. `vmap` it over keys for more."""
        if checks.is_concrete(hypothesis):
            checks.as_count("hypothesis", hypothesis, least=0, most=self.num_hypotheses - 1)
        return _sample_statistics(self, checks.as_key(key), hypothesis, self._check_information(information))

    @abc.abstractmethod
    def information(self, Hs: Any) -> Any:
        """What `optimal_cost` needs to know of the steps H_1..H_t."""

    @abc.abstractmethod
    def _check_step(self, y: Any, H: Any) -> tuple[Array, Any]: ...

    @abc.abstractmethod
    def _check_series(self, ys: Any, Hs: Any) -> tuple[Array, Any]: ...

    @abc.abstractmethod
    def _check_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        """One H, or a stack of `steps` of them, in the model's standard shape."""

    @abc.abstractmethod
    def _check_information(self, information: Any) -> Any: ...

    def _check_stats(self, stats: Any) -> Any:
        expected = _init.eval_shape(self)
        if type(stats) is not type(expected) or _shapes(stats) != _shapes(expected):
            raise InputError("stats were not made by a model of this kind and size. Start from model.init().")
        return stats

    def _review(self, stats: Any) -> None:  # noqa: B027
        """Raises or warns if concrete statistics give a posterior that cannot be trusted."""

    def _review_cost(self, key: Array, information: Any, value: Array) -> None:  # noqa: B027
        """Raises or warns if a concrete cost rests on posteriors that cannot be trusted."""

    def _start(self, H: Any, capacity: int) -> Any:
        """Empty statistics that keep their shape through `capacity` steps with an H like this one."""
        return self.init()

    @abc.abstractmethod
    def _update(self, stats: Any, y: Array, H: Any) -> Any: ...

    @abc.abstractmethod
    def _statistics(self, ys: Array, Hs: Any, count: Any) -> Any:
        """The statistics of the first `count` steps."""

    @abc.abstractmethod
    def _information(self, Hs: Any, count: Any) -> Any:
        """The information in the first `count` steps."""

    @abc.abstractmethod
    def _repeated_information(self, H: Any, count: Any, capacity: int) -> Any:
        """The information in `count` steps, at most `capacity`, that all have this H."""

    def _believer(self, time: Any) -> Callable[[Any], Any]:
        """`_belief` for many complete data sets. A model whose information is `time` can do the shared work once."""
        return self._belief

    def _information_in(self, stats: Any) -> Any:
        """`stats.information`, in a form whose shape does not depend on the data."""
        return stats.information

    @abc.abstractmethod
    def _posterior(self, stats: Any) -> Posterior: ...

    @abc.abstractmethod
    def _belief(self, stats: Any) -> tuple[Belief, Pinned | None, Array]:
        """The belief and the fixed estimates, both measured from the origin that comes third."""

    @abc.abstractmethod
    def _source(self, information: Any) -> Source: ...

    @abc.abstractmethod
    def _limit_source(self, information: Any | None) -> Source:
        """The source for `information` repeated without end; with None, for data that reveal all they can."""

    @abc.abstractmethod
    def _sample_statistics(self, key: Array, hypothesis: Any, information: Any) -> tuple[Array, Any]: ...

    @abc.abstractmethod
    def _sample_x(self, key: Array, hypothesis: Any) -> Array: ...

    @abc.abstractmethod
    def _observe(self, key: Array, hypothesis: Any, x: Array, H: Any, memory: Any) -> tuple[Array, Any]:
        """One simulated y, and the memory that the next step needs."""

    def _fingerprint(self) -> Any:
        """Numbers that stand for whatever defines the model besides its leaves."""
        return ()

    def _blank_memory(self, H: Any) -> Any:
        return None

    def _loss(self, estimate: Array, x: Array) -> Array:
        return squared_norm(estimate - x)

    @abc.abstractmethod
    def _work_per_draw(self) -> float:
        """Rough multiplications per draw of the cost, over all hypotheses, for choosing default sizes."""


_init = jax.jit(lambda model: model.init())
_update = jax.jit(lambda model, *arguments: model._update(*arguments))
_statistics = jax.jit(lambda model, *arguments: model._statistics(*arguments))
posterior_of = jax.jit(lambda model, stats: model._posterior(stats))
_sample_statistics = jax.jit(lambda model, *arguments: model._sample_statistics(*arguments))


def _shapes(tree: Any) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def check_model(model: Any, name: str = "model") -> None:
    checks.as_instance(name, model, Model, "a model such as sj.LinearGaussian(means, covs)")


def check_hypothesis_count(name: str, count: int) -> None:
    if count < 2:
        raise InputError(f"{name} describes {count} hypothesis, but a decision needs at least 2. Give one entry each.")


def as_fixed_estimates(fixed: Any, hypotheses: int, size: int, is_complex: bool = False) -> tuple[Any, Any] | None:
    """The mask [J] and values [J, N] of `fixed_estimates`, or None if there are none."""
    if fixed is None:
        return None
    checks.as_instance("fixed_estimates", fixed, Mapping, "a dict from hypothesis to estimate, such as {0: zeros}")
    mask, rows = np.zeros(hypotheses, bool), [np.zeros(size)] * hypotheses
    for index, value in fixed.items():
        j = checks.as_count("a key of fixed_estimates", index, least=0, most=hypotheses - 1)
        row = checks.as_numbers(f"fixed_estimates[{j}]", value, allow_complex=is_complex)
        row = row if row.ndim else checks.namespace(row).full(size, row)
        mask[j], rows[j] = True, checks.with_shape(f"fixed_estimates[{j}]", row, (size,), "one value per parameter")
    return (mask, checks.namespace(rows).stack(rows)) if fixed else None
