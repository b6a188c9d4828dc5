"""Designs: where each step's H comes from, and the stopping times that follow from them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core import checks
from sjde_jax._core.devices import lanes_in_budget, map_in_batches
from sjde_jax._core.pytree import Opaque, pytree, static
from sjde_jax.models.base import Model
from sjde_jax.sequential.criterion import MAX_TIME, Criterion


@pytree
class Path:
    """One realisation H_1..H_max_time."""

    H: Any
    stacked: bool = static()
    max_time: int = static()

    def at(self, index: Any) -> Any:
        return self.H[index] if self.stacked else self.H

    def information(self, model: Model, time: Any) -> Any:
        if self.stacked:
            return model._information(self.H, time)
        return model._repeated_information(self.H, time, self.max_time)


@pytree
class Design:
    """A known path, or a user's function that draws one."""

    known: Path | None
    function: Opaque | None = static()
    max_time: int = static()
    floats_per_path: int = static(default=0)

    @classmethod
    def of(cls, design: Any, model: Model, max_time: Any) -> "Design":
        max_time = checks.as_count("max_time", max_time, most=MAX_TIME)
        if not callable(design):
            return cls(Path(model._check_H("design", design), False, max_time), None, max_time)
        key = jax.random.key(0)
        example = model._check_H("design(key, num_steps)", design(key, max_time), max_time)
        program = jax.make_jaxpr(lambda key: design(key, max_time))(key).jaxpr
        if any(operand is program.invars[0] for equation in program.eqns for operand in equation.invars):
            return cls(None, Opaque(design), max_time, example.size)
        return cls(Path(example, True, max_time), None, max_time)  # it ignores its key

    def path(self, key: Array, model: Model) -> Path:
        if self.known is not None:
            return self.known
        Hs = self.function.value(key, self.max_time)  # type: ignore[union-attr]
        return Path(model._check_H("design(key, num_steps)", Hs, self.max_time), True, self.max_time)

    def span(self, model: Model) -> Any:
        """Information that covers all that will ever be observed, or None if that is not known."""
        return None if self.known is None or self.known.stacked else self.known.information(model, 1)

    def paths_at_once(self, model: Model, draws: int) -> int:
        """How many paths' costs to estimate side by side."""
        return lanes_in_budget(4 * self.floats_per_path + 16 * draws * model.num_hypotheses * (model.num_params + 1))


def path_keys(key: Array, indices: Array) -> Array:
    """One key per trial, whatever the block it falls in."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)


def search_path(key: Array, criterion: Criterion, design: Design, alphas: Array, guesses: Array) -> tuple[Array, Array]:
    """On the path of this key: the stopping time for each alpha, and whether it comes by max_time."""
    path = design.path(key, criterion.model)

    def search(level: tuple[Array, Array]) -> tuple[Array, Array]:
        def information_at(t: Array) -> Any:
            return path.information(criterion.model, t)

        draws_key = jax.random.fold_in(key, _DRAWS)
        time, reached, (cost, _) = criterion.first_time(draws_key, information_at, level[0], design.max_time, level[1])
        return jnp.where(jnp.isnan(cost), -1, time), reached

    return lax.map(search, (alphas, guesses))


def search_paths(keys: Array, criterion: Criterion, design: Design, alphas: Array, guesses: Array) -> Any:
    batch = design.paths_at_once(criterion.model, criterion.sampling.num_draws)
    return map_in_batches(lambda key: search_path(key, criterion, design, alphas, guesses), keys, batch)


_DRAWS = 2**31 - 1  # far from the small numbers that a design may fold into its key
