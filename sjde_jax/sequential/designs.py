"""Designs: where each step's H comes from. It is fixed, stacked, drawn for each path, or chosen from a menu."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import cast

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, padded, quietly, take, to_host
from sjde_jax._core.bracket import first_true
from sjde_jax._core.compiling import compiled
from sjde_jax._core.devices import bucket, budget_floats, count_within, in_blocks
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import computed_once
from sjde_jax._core.paths import take_paths
from sjde_jax._core.pytree import Opaque, pytree, replace, static
from sjde_jax._core.seeds import as_fast_keys, as_keys, fold
from sjde_jax._core.types import Array, ArrayLike, DesignLike, Gains, Key, Scalar, Seed
from sjde_jax.models.base import Model
from sjde_jax.models.information import Information, information_of, sample_law_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.sequential.menu import Menu, as_options

MAX_TIME = 10**7
_PATHS_PER_DRAW, _FLOATS_PER_DRAW = 512, 2**22  # one size of call, so that its few operations compile once
_COPIES_OF_A_PATH = 16  # in drawing it, checking it in double precision, and factoring it
_FEW_PATHS = 16
_LEAST_HORIZON = 128  # steps; fewer would save little memory
_MOSTLY_DROPPED = 4  # steps asked for over those kept, from which a compilation repays itself
_NAME = "design(key, num_steps)"
_USE_JAX = (
    "Draw with jax.random from the key, as in lambda key, n: jax.random.normal(key, (n, rows, size)). For one fixed "
    "path, pass the stacked H itself."
)


@pytree
class Design:
    """H is in the model's standard shape. Paths that share a design share all the algebra that depends on it."""

    example: Gains  # one step's H
    max_time: int = static()

    def span(self, model: Model) -> Information | None:
        """Information that covers all that will ever be observed, or None if that is not known."""
        return None

    def until(self, max_time: int) -> "Design":
        return replace(self, max_time=max_time)


class KnownDesign(Design, abc.ABC):
    """One path of H, known before any data."""

    @abc.abstractmethod
    def steps(self, start: int, count: int, room: int) -> Array | None:
        """The H of `count` steps after `start`, stacked as a filter takes them and padded to `room`."""

    @abc.abstractmethod
    def information(self, model: Model, time: Scalar) -> Information: ...


@pytree
class FixedDesign(KnownDesign):
    def steps(self, start: int, count: int, room: int) -> Array | None:
        return None if self.example is None else self.example[None, ..., None]

    def information(self, model: Model, time: Scalar) -> Information:
        with quietly():
            return sample_law_of(to_host(model)).of_repeats(self.example, np.asarray(time), max(int(np.max(time)), 1))

    def span(self, model: Model) -> Information:
        return self.information(model, 1)


@pytree
class StackedDesign(KnownDesign):
    Hs: Array

    def steps(self, start: int, count: int, room: int) -> Array:
        return padded(self.Hs[start : start + count], room)[..., None]

    def information(self, model: Model, time: Scalar) -> Information:
        return information_of(model, self.Hs[: max(int(np.max(time)), 1)], np.asarray(time))


@pytree
class RandomDesign(Design):
    function: Opaque = static()
    num_steps: int = static()  # that the function is asked for
    as_keys: Callable[[Seed], Key] = static()

    @quietly()
    def paths(self, model: Model, seeds: Seed, steps: slice | Array = slice(None)) -> Array:
        """[paths, steps, ...]. Concrete seeds do not compile the function as a whole, so a new one costs little.

        Where most of its steps are dropped it is compiled, since XLA then leaves them out.
        """
        Hs: Array
        if is_concrete(seeds):
            draw = _compiled_draw if self.num_steps > _MOSTLY_DROPPED * self.max_time else _draw
            rows = in_blocks(len(seeds), count_within(_FLOATS_PER_DRAW, self.floats_per_path, _PATHS_PER_DRAW))
            Hs = np.concatenate(jax.device_get([draw(self, seeds[row]) for row in rows]))[: len(seeds)]
        else:
            Hs = _draw(self, seeds)
        Hs = Hs[:, steps]
        checked = shapes_of(model).as_H(_NAME, Hs.reshape(-1, *Hs.shape[2:]), len(Hs) * Hs.shape[1])
        return checked.reshape(*Hs.shape[:2], *checked.shape[1:])

    @property
    def floats_per_path(self) -> int:
        return self.num_steps * np.size(self.example)

    def one_path(self, Hs: Array) -> StackedDesign:
        return StackedDesign(Hs[0], self.max_time, Hs)


def _draw(design: RandomDesign, seeds: Seed) -> Array:
    Hs = jax.vmap(lambda key: jax.numpy.asarray(design.function.value(key, design.num_steps)))(design.as_keys(seeds))
    return Hs[:, : design.max_time]


_compiled_draw = compiled(_draw)


@pytree
class MenuDesign(Design):
    """Each path's H is the option that its policy has chosen."""

    menu: Menu
    options: Array

    def chosen(self, choices: Array) -> Array:
        """One step, stacked as a filter takes it."""
        xp = namespace(self.options, choices)
        return computed_once(take_paths(xp.moveaxis(self.options, 0, -1), choices))[None]

    def in_turn(self) -> StackedDesign:
        return StackedDesign(self.example, self.max_time, self.options[np.arange(self.max_time) % len(self.options)])

    def span(self, model: Model) -> Information:
        return information_of(model, self.options, len(self.options))


class DrawnPaths:
    """Paths of a random design. They are kept if they fit the memory budget, and else drawn again, some at a time."""

    def __init__(self, design: RandomDesign, model: Model, seeds: Seed) -> None:
        self.design, self.model, self.seeds, self.max_time = design, model, seeds, design.max_time
        self._most = count_within(budget_floats(), _COPIES_OF_A_PATH * design.floats_per_path)
        self._kept = design.paths(model, seeds) if len(seeds) <= self._most else None

    def __len__(self) -> int:
        return len(self.seeds)

    def information(self, times: Scalar, chosen: np.ndarray | None = None) -> Information:
        """Of each path, or of those chosen, after its own time."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        times, longest = np.broadcast_to(times, len(chosen)), max(int(np.max(times)), 1)
        parts = [information_of(self.model, Hs[:, :longest], times[at]) for at, Hs in self._batches(chosen, longest)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _batches(self, chosen: np.ndarray, longest: int) -> Iterator[tuple[slice, Array]]:
        for first in range(0, len(chosen), self._most):
            at = slice(first, first + self._most)
            if self._kept is None:
                yield at, self.design.paths(self.model, self.seeds[chosen[at]])
            else:
                yield at, self._kept[chosen[at], :longest]


def with_standard_horizon(design: Design) -> Design:
    """A random design or a menu for a compiled rollout, so that nearby horizons share the program."""
    if isinstance(design, RandomDesign):
        return design.until(min(bucket(design.max_time, _LEAST_HORIZON, 2), design.num_steps))
    return design.until(MAX_TIME)


def information_at_the_end(design: Design, model: Model) -> Information:
    """For a random design, on the strongest of a few paths. A menu's options are taken in turn."""
    design = design.in_turn() if isinstance(design, MenuDesign) else design
    if isinstance(design, RandomDesign):
        paths = design.paths(model, path_seeds(np.zeros(2, np.uint32), 0, _FEW_PATHS))
        design = design.one_path(paths[(abs(paths) ** 2).reshape(len(paths), -1).sum(1).argmax()])
    return cast(KnownDesign, design).information(model, design.max_time)


@quietly()
def earliest_stop(design: KnownDesign, model: Model) -> int:
    def is_determined(time: int) -> bool:
        return sample_law_of(model).why_undetermined(lambda: design.information(model, time)) is None

    return first_true(is_determined, design.max_time, 1)[0]


@quietly()
def refuse_if_undetermined(design: Design, model: Model) -> None:
    if lack := sample_law_of(model).why_undetermined(lambda: information_at_the_end(design, model)):
        raise InputError(
            f"The {design.max_time} steps of this design never determine {lack}. Change it, or allow more steps."
        )


def as_design(design: DesignLike, model: Model, max_time: int) -> Design:
    max_time = checks.as_count("max_time", max_time, most=MAX_TIME)
    if isinstance(design, Menu):
        options = to_host(as_options(design, model))
        return MenuDesign(options[0], max_time if design.repeat else min(max_time, len(options)), design, options)
    if callable(design):
        return _of_function(design, model, max_time)
    return _known(*shapes_of(model).as_known_design(cast(ArrayLike, design), max_time), max_time)


def _known(H: Gains, is_stacked: bool, max_time: int) -> KnownDesign:
    H = to_host(H)
    if H is None or not is_stacked:
        return FixedDesign(H, max_time)
    return StackedDesign(H[0], min(len(H), max_time), H[:max_time])


@quietly()
def _of_function(function: Callable[[Key, int], ArrayLike], model: Model, max_time: int) -> Design:
    key = as_keys(np.zeros(2, np.uint32))
    try:
        traced = jax.make_jaxpr(lambda key: function(key, max_time))(key)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError) as error:
        raise InputError(f"{_NAME} cannot be traced ({str(error)[:120]}). {_USE_JAX}") from error
    checks.untraced("A call whose design is a function", traced.consts)
    program = traced.jaxpr
    is_random = any(operand is program.invars[0] for equation in program.eqns for operand in equation.invars)
    keys_of = as_keys
    with contextlib.suppress(NotImplementedError, TypeError):  # a few samplers, such as Poisson's, need JAX's own keys
        jax.eval_shape(lambda seed: function(as_fast_keys(seed), max_time), np.zeros(2, np.uint32))
        keys_of = as_fast_keys

    def draw() -> Gains:
        if not is_random:
            return to_host(shapes_of(model).as_H(_NAME, function(key, max_time), max_time))
        size = sum(np.prod(output.aval.shape, dtype=int) for output in program.outvars)
        keys = keys_of(path_seeds(np.zeros(2, np.uint32), 0, count_within(_FLOATS_PER_DRAW, size, _PATHS_PER_DRAW)))
        Hs = take(jax.device_get(jax.vmap(lambda key: function(key, max_time))(keys)), 0)
        return to_host(shapes_of(model).as_H(_NAME, Hs, max_time))

    if not np.array_equal(Hs := draw(), draw()):
        raise InputError(f"{_NAME} gives another path each time for the same key, as NumPy's generators do. {_USE_JAX}")
    if Hs is not None and is_random:
        return RandomDesign(Hs[0], max_time, Opaque(function), max_time, keys_of)
    return _known(Hs, True, max_time)


def path_seeds(seed: Seed, first: Scalar, count: int) -> Seed:
    """One seed per path, whatever the block it falls in."""
    return fold(seed, first + np.arange(count, dtype=np.int32))
