"""The compiled trials. A trial is one path of H, and on it one x and its data under each hypothesis."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sjde_jax._core.arrays import compiled, take
from sjde_jax._core.devices import on_each_device
from sjde_jax._core.seeds import as_keys, fold
from sjde_jax.models.base import Model
from sjde_jax.sequential import watch
from sjde_jax.sequential.rules.base import Belief
from sjde_jax.sequential.watch import Procedure


class Trials(NamedTuple):
    """Each field is [trial, level, true hypothesis]."""

    time: Any
    reached: Any
    decision: Any
    loss: Any
    prefers_error: Any
    record: Any


class Shared(NamedTuple):
    """What the trials of a block have in common."""

    seed: Any
    procedure: Procedure
    truth: Model
    roots: Any  # of a Gaussian truth's priors
    levels: Any


def _over_trials(trial: Callable[..., Any], shared: Shared, numbers: Any, common: Any, own: Any, mesh: Any) -> Any:
    """`trial(shared, hypothesis, x_key, noise_key, given)`, where what is given is `common` or each trial's `own`."""

    def some(both: Any, items: Any) -> Any:
        def under(hypothesis: Any, number: Any, own: Any) -> Any:
            seed = fold(fold(both[0].seed, number), hypothesis)
            return trial(
                both[0], hypothesis, as_keys(fold(seed, 0)), as_keys(fold(seed, 1)), both[1] if own is None else own
            )

        hypotheses = jnp.arange(shared.truth.num_hypotheses, dtype=jnp.int32)
        return jax.vmap(jax.vmap(under, (0, None, None), -1), (None, 0, 0))(hypotheses, *items)

    return on_each_device(some, (shared, common), (numbers, own), mesh)


def _centred_x(shared: Shared, hypothesis: Any, key: Any) -> Any:
    truth: Any = shared.truth
    return truth._centred_prior(hypothesis, shared.roots, truth._normals(key, shared.roots.shape[-1]))


def _scored(procedure: Procedure, result: Any, hypothesis: Any, x: Any, record: Any = ()) -> Trials:
    loss = procedure.model._loss(result.estimate, x)
    return Trials(
        result.time, result.stopped & ~result.truncated, result.decision, loss, result.prefers_error[hypothesis], record
    )


def _ended(procedure: Procedure, belief: Belief, hypothesis: Any, x: Any) -> Trials:
    return _scored(procedure, procedure.standing((), belief, 0, True), hypothesis, x, procedure.rule._record(belief, x))


@compiled
def drawn_at_once(shared: Shared, numbers: Any, common: Any, own: Any, *, mesh: Any) -> Trials:
    """Where the time does not depend on Gaussian data, their statistic is drawn. Given: information and its channel."""

    def trial(shared: Shared, hypothesis: Any, x_key: Any, noise_key: Any, given: Any) -> Trials:
        procedure, centred = shared.procedure, _centred_x(shared, hypothesis, x_key)
        model: Any = procedure.model
        evidence = model._evidence_at(given[1], model._sample_z(noise_key, hypothesis, centred, given[0]))
        belief = Belief(model, procedure.weights, procedure.form, evidence, 0.0)
        return _ended(procedure, belief, hypothesis, model._origin + centred[:, 0])

    return _over_trials(trial, shared, numbers, common, own, mesh)


@compiled
def step_by_step(
    shared: Shared, numbers: Any, common: Any, own: Any, *, stacked: bool, capacity: int, mesh: Any
) -> Trials:
    """Given: the model's and the truth's H, and the time. With levels the rule watches until then, else ends there."""

    def trial(shared: Shared, hypothesis: Any, x_key: Any, noise_key: Any, given: Any) -> Trials:
        (Hs, time), procedure, truth = given, shared.procedure, shared.truth
        x = (
            truth.sample_prior(x_key, hypothesis)
            if shared.roots is None
            else truth._origin + _centred_x(shared, hypothesis, x_key)[:, 0]
        )  # type: ignore[attr-defined]
        first = take(Hs, 0) if stacked else Hs
        reading = procedure.model._reading(first[0])

        def read(t: Any, memory: Any) -> Any:
            H, true_H = take(Hs, t) if stacked else Hs
            y, memory = truth._observe(jax.random.fold_in(noise_key, t), hypothesis, x, true_H, memory)
            return y.reshape(reading.shape).astype(reading.dtype), H, memory

        state = (
            watch.opened(procedure, shared.levels, first[0], capacity, truth._blank_memory(first[1]))
            if shared.levels is not None
            else None
        )
        if state is not None:
            results = watch.follow(procedure, shared.levels, read, time, state, complete=True)[3]
            return jax.vmap(functools.partial(_scored, procedure), (0, None, None))(results, hypothesis, x)

        def step(t: Any, state: Any) -> Any:
            y, H, memory = read(t, state[1])
            return procedure.model._update(state[0], y, H, complete=True), memory

        start = jax.tree.map(jnp.asarray, procedure.model._start(first[0], capacity)), truth._blank_memory(first[1])
        return _ended(
            procedure, procedure.belief(lax.fori_loop(jnp.int32(0), time, step, start)[0], 0.0), hypothesis, x
        )

    return _over_trials(trial, shared, numbers, common, own, mesh)
