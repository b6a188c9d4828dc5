"""Designs: where each step's H comes from."""

import contextlib
from typing import Any

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import quietly, to_host
from sjde_jax._core.devices import budget_floats, in_blocks, lanes_within
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import Opaque, pytree, static
from sjde_jax._core.seeds import as_keys, fold
from sjde_jax.models.base import Model

MAX_TIME = 10**7
_PATHS_PER_DRAW = 512
_NAME = "design(key, num_steps)"
_USE_JAX = (
    "Draw with jax.random from the key, as in lambda key, n: jax.random.normal(key, (n, rows, size)). For one fixed "
    "path, pass the stacked H itself."
)


@pytree
class Design:
    """One H for every step, H_1..H_max_time stacked, or a user's function that draws such paths."""

    H: Any
    stacked: bool = static()
    max_time: int = static()
    function: Opaque | None = static(default=None)
    floats_per_path: int = static(default=0)

    @classmethod
    def of(cls, design: Any, model: Model, max_time: Any) -> "Design":
        max_time = checks.as_count("max_time", max_time, most=MAX_TIME)
        if isinstance(design, Design):
            return design
        if callable(design):
            return cls._of_function(design, model, max_time)
        try:
            return cls(model._check_H("design", design), False, max_time)
        except InputError:
            if design is not None and (Hs := checks.as_numbers("design", design, allow_complex=True)).shape[:1] > (0,):
                with contextlib.suppress(InputError):
                    return cls(model._check_H("design", Hs, len(Hs))[:max_time], True, min(len(Hs), max_time))
            raise

    @classmethod
    def _of_function(cls, function: Any, model: Model, max_time: int) -> "Design":
        key = as_keys(np.zeros(2, np.uint32))
        try:
            program = jax.make_jaxpr(lambda key: function(key, max_time))(key).jaxpr
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError) as error:
            raise InputError(f"{_NAME} cannot be traced ({str(error)[:120]}). {_USE_JAX}") from error
        is_random = any(operand is program.invars[0] for equation in program.eqns for operand in equation.invars)
        design = cls(
            None, True, max_time, Opaque(function), sum(np.prod(x.aval.shape, dtype=int) for x in program.outvars)
        )

        def draw() -> Any:
            if is_random:
                return design.paths(model, fold(np.zeros(2, np.uint32), np.arange(2)))
            return model._check_H(_NAME, function(key, max_time), max_time)

        if not np.array_equal(first := draw(), draw()):
            raise InputError(
                f"{_NAME} gives another path each time for the same key, as NumPy's generators do. {_USE_JAX}"
            )
        return design if is_random else cls(first, first is not None, max_time)

    @property
    def is_random(self) -> bool:
        return self.function is not None

    def paths_in_budget(self) -> int:
        return lanes_within(budget_floats(), 16 * self.floats_per_path + 64)

    def paths(self, model: Model, seeds: Any) -> Any:
        """[paths, max_time, ...]. The function is not compiled as a whole, so a new one costs no new program."""
        batch, function = min(_PATHS_PER_DRAW, lanes_within(2**22, self.floats_per_path)), self.function.value  # type: ignore[union-attr]
        rows = in_blocks(len(seeds), batch)
        draw = jax.vmap(lambda key: function(key, self.max_time))
        Hs = np.concatenate(jax.device_get([jax.numpy.asarray(draw(as_keys(seeds[row]))) for row in rows]))[
            : len(seeds)
        ]
        model._check_H(_NAME, Hs[0], self.max_time)
        checked = model._check_H(_NAME, Hs.reshape(-1, *Hs.shape[2:]), len(Hs) * self.max_time)
        return checked.reshape(len(Hs), self.max_time, *checked.shape[1:])

    def information(self, model: Model, time: Any, paths: Any = None) -> Any:
        """After `time` steps; of a random design, after each path's own."""
        model, time, longest = to_host(model), np.asarray(time), max(int(np.max(time)), 1)
        with quietly():
            if self.stacked:
                return model._information(to_host(self.H)[:longest] if paths is None else paths[:, :longest], time)
            return model._repeated_information(to_host(self.H), time, longest)

    def span(self, model: Model) -> Any:
        """Information that covers all that will ever be observed, or None if that is not known."""
        return None if self.stacked else self.information(model, 1)


def path_seeds(seed: Any, first: int, count: int) -> Any:
    """One seed per path, whatever the block it falls in."""
    return fold(seed, first + np.arange(count))
