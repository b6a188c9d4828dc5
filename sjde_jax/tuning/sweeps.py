"""Many tuning problems at once. Those of one shape share a compiled first ascent, batched over devices."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sjde_jax._core import checks
from sjde_jax._core.devices import lanes_in_budget, spread
from sjde_jax._core.errors import InputError
from sjde_jax.models.base import Model, check_model
from sjde_jax.rule.weights import Weights, check_problem
from sjde_jax.tuning.ascent import DEFAULT_OPTIMIZER, DEFAULT_STEPS, Ascent, ascend
from sjde_jax.tuning.planner import plan
from sjde_jax.tuning.results import Tuned
from sjde_jax.tuning.search import Search
from sjde_jax.tuning.targets import Targets
from sjde_jax.tuning.tuner import experiment_for, settle

_POINTS_PER_DEVICE = 4


class Task(NamedTuple):
    """The arguments of `tune` if there is information, else those of `plan`."""

    model: Model
    targets: Targets
    information: Any = None
    minimize: Weights | None = None
    design: Any = None
    max_time: int = 1000
    num_draws: int | None = None

    @classmethod
    def of(cls, arguments: Any) -> "Task":
        names = set(arguments) if isinstance(arguments, Mapping) else set()
        unused = {"design", "max_time"} if "information" in names else {"minimize"}
        if not {"model", "targets"} <= names <= set(cls._fields) - unused:
            raise InputError(
                "problem must return a dict with model and targets, and then information (and minimize) for tune, or "
                f"design (and max_time) for plan. It gave {sorted(names) or type(arguments).__name__}."
            )
        task = cls(**arguments)
        check_model(task.model)
        if task.minimize is not None:
            check_problem(task.model, task.minimize, "minimize")
        if task.information is None:
            return task
        return task._replace(information=task.model._check_information(task.information))


def solve(key: Array, tasks: dict[int, Task], mesh: Any) -> Iterator[tuple[int, Tuned]]:
    """Each task's result as soon as it is ready. It does not depend on which other tasks there are."""
    groups: dict[Any, list[tuple[int, Search, Any]]] = {}
    for number, task in tasks.items():
        if task.information is None:
            yield number, plan(key, task.model, task.targets, task.design, task.max_time, num_draws=task.num_draws)
            continue
        experiment = experiment_for(key, task.model, task.targets, task.information, task.num_draws, task.minimize)
        search = Search(task.targets, experiment)
        arguments = (experiment, search.scale_goal(), checks.to_device(search.start))
        leaves, structure = jax.tree.flatten(arguments)
        groups.setdefault((structure, *((x.shape, x.dtype) for x in leaves)), []).append((number, search, arguments))
    size = _POINTS_PER_DEVICE * (1 if mesh is None else mesh.size)
    for group in groups.values():
        for start in range(0, len(group), size):
            batch = group[start : start + size]
            padded = [arguments for _, _, arguments in batch] + [batch[-1][2]] * (size - len(batch))
            ascents = jax.device_get(_first_ascents(jax.tree.map(lambda *x: jnp.stack(x), *padded), mesh))
            for k, (number, search, _) in enumerate(batch):
                first, task = Ascent(*(field[k] for field in ascents)), tasks[number]
                yield number, settle(search, task.minimize, task.num_draws is None, first)


@functools.partial(jax.jit, static_argnames="mesh")
def _first_ascents(stacked: Any, mesh: Any) -> Ascent:
    experiment, _, starts = stacked

    def some(stacked: Any, indices: Array) -> Ascent:
        one = functools.partial(ascend, optimizer=DEFAULT_OPTIMIZER, max_steps=DEFAULT_STEPS)
        return jax.vmap(one)(*jax.tree.map(lambda x: x[indices], stacked))

    at_once = lanes_in_budget(16 * experiment.sampling.num_draws * (experiment.model.num_params + 1))
    return spread(some, stacked, len(starts), at_once, mesh)
