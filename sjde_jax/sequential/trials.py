"""Whole trials from x and y, a block at a time. A trial is one path of H and one data set under each hypothesis."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sjde_jax._core.devices import ceil_power_of_two, lanes_in_budget, map_in_batches, spread
from sjde_jax._core.errors import InputError
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.pytree import pytree, static
from sjde_jax.models.base import Model
from sjde_jax.rule.weights import Weights
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.design import Design, Path, path_keys, search_paths
from sjde_jax.sequential.procedure import prefers_error
from sjde_jax.sequential.rules import Rule

_TRIALS_PER_BLOCK = {"cpu": 256}
_ACCELERATOR_TRIALS_PER_BLOCK = 4096


class Trials(NamedTuple):
    """Each field is [trial, level, true hypothesis]."""

    time: Any
    reached: Any
    decision: Any
    loss: Any
    prefers_error: Any
    record: Any


@pytree
class Setup:
    key: Array
    model: Model
    truth: Model
    weights: Weights
    rule: Rule
    design: Design
    levels: Array
    criterion: Criterion | None  # only where each trial has to search for its own stopping time
    times: Array  # for each level: the stopping time, or else a guess at it
    reached: Any
    separated: bool = static()


def run_trials(setup: Setup, num_trials: int, mesh: Any, progress: bool) -> Iterator[Trials]:
    """The trials in blocks, as NumPy arrays."""
    devices = 1 if mesh is None else mesh.size
    most = _TRIALS_PER_BLOCK.get(jax.default_backend(), _ACCELERATOR_TRIALS_PER_BLOCK)
    block = min(most, ceil_power_of_two(num_trials / devices))
    with progress_bar(num_trials, "trials", progress) as bar:
        for start in range(0, num_trials, block * devices):
            count = min(block * devices, num_trials - start)
            trials = jax.device_get(_run_block(setup, start, block, mesh))
            if np.any(trials.decision < 0) or np.any(trials.time < 0):
                raise InputError(
                    "A trial gave NaN, or data that are impossible under every hypothesis. Check that the design is "
                    "finite, and that the likelihood is finite and fits the model that makes the data."
                )
            yield jax.tree.map(lambda x, count=count: x[:count], trials)
            bar.update(count)


@functools.partial(jax.jit, static_argnames=("block", "mesh"))
def _run_block(setup: Setup, start: Array, block: int, mesh: Any) -> Trials:
    def trials(shared: tuple[Setup, Array], indices: Array) -> Trials:
        setup, start = shared
        keys = path_keys(setup.key, start + indices)
        return _watched_trials(setup, keys) if setup.rule._reads_data else _planned_trials(setup, keys)

    return spread(trials, (setup, start), block * (1 if mesh is None else mesh.size), block, mesh)


class _Stream(NamedTuple):
    time: Array
    stats: Any
    memory: Any


def _open(setup: Setup, key: Array, path: Path, hypothesis: Array) -> tuple[Array, _Stream, Any]:
    """x, an empty stream of its readings, and the function that takes one more."""
    model, truth = setup.model, setup.truth
    x_key, noise_key = jax.random.split(jax.random.fold_in(key, 2**30 + hypothesis))
    x = truth._sample_x(x_key, hypothesis)

    def advance(stream: _Stream) -> _Stream:
        H = path.at(stream.time)
        true_H = H if H is None else truth._check_H("design", H)
        y, memory = truth._observe(jax.random.fold_in(noise_key, stream.time), hypothesis, x, true_H, stream.memory)
        return _Stream(stream.time + 1, model._update(stream.stats, *model._check_step(y, H)), memory)

    return x, _Stream(jnp.int32(0), model._start(path.at(0), path.max_time), truth._blank_memory(path.at(0))), advance


def _trials_at_once(setup: Setup) -> int:
    model = setup.model
    floats = model.num_hypotheses * (model._work_per_draw() ** 0.5 * model.num_hypotheses + 64)
    return lanes_in_budget(floats + 2 * setup.design.floats_per_path)


def _planned_trials(setup: Setup, keys: Array) -> Trials:
    """The stopping times depend on the design alone, so they are found first."""
    model, hypotheses = setup.model, jnp.arange(setup.model.num_hypotheses, dtype=jnp.int32)
    if setup.criterion is None:
        times, reached = (jnp.tile(x, (len(keys), 1)) for x in (setup.times, setup.reached))
    else:
        times, reached = search_paths(keys, setup.criterion, setup.design, setup.levels, setup.times)

    def at_level(level: tuple[Array, Array]) -> Trials:
        believe = model._believer(level[0][0])

        def trial(item: tuple[Array, Array, Array]) -> Trials:
            key, time, reached = item
            time = level[0][0] if setup.criterion is None else time  # a shared time keeps the loop unbatched
            path = setup.design.path(key, model)

            def under(hypothesis: Array) -> Trials:
                x, stream, advance = _open(setup, key, path, hypothesis)
                stats = lax.while_loop(lambda stream: stream.time < time, advance, stream).stats
                believed = believe(stats)
                decision, estimate = setup.rule._decide(model, setup.weights, stats, believed, setup.separated)
                cheaper = prefers_error(model, setup.weights, believed, setup.separated)[hypothesis]
                record = setup.rule._record(model, stats, decision, estimate, x)
                return Trials(time, reached, decision, model._loss(estimate, x), cheaper, record)

            return jax.vmap(under)(hypotheses)

        return map_in_batches(trial, (keys, *level), _trials_at_once(setup))

    return jax.tree.map(lambda x: x.swapaxes(0, 1), lax.map(at_level, (times.T, reached.T)))


def _watched_trials(setup: Setup, keys: Array) -> Trials:
    """The rule reads the data at every step. One pass serves all levels."""
    model, count = setup.model, len(setup.levels)

    def under(key: Array, path: Path, hypothesis: Array) -> Trials:
        x, stream, advance = _open(setup, key, path, hypothesis)

        def step(state: tuple[_Stream, Trials]) -> tuple[_Stream, Trials]:
            stream, last = advance(state[0]), state[1]
            watch = functools.partial(setup.rule._watch, model, setup.weights, model._belief(stream.stats))
            stops, decisions, estimates = jax.vmap(watch)(setup.levels)
            losses = jax.vmap(model._loss, (0, None))(estimates, x)
            now = last._replace(time=stream.time, reached=stops, decision=decisions, loss=losses)
            return stream, jax.tree.map(lambda old, new: jnp.where(last.reached, old, new), last, now)

        def goes_on(state: tuple[_Stream, Trials]) -> Array:
            return (state[0].time < path.max_time) & ~state[1].reached.all()

        zeros, no = jnp.zeros(count, jnp.int32), jnp.zeros(count, bool)
        return lax.while_loop(goes_on, step, (stream, Trials(zeros, no, zeros, jnp.zeros(count), no, ())))[1]

    def trial(key: Array) -> Trials:
        hypotheses = jnp.arange(model.num_hypotheses, dtype=jnp.int32)
        return jax.vmap(functools.partial(under, key, setup.design.path(key, model)), out_axes=1)(hypotheses)

    return map_in_batches(trial, keys, _trials_at_once(setup))
