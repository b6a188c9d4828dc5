"""The hot loop: one draw's share of the operating point, vmapped over a block and summed over blocks.

Draws come from every hypothesis and count towards H_i in proportion to q_i. Each term is bounded, unlike the paper's
expectation of L_t under H_0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.devices import floor_power_of_two, lanes_in_budget, spread
from sjde_jax._core.hypotheses import each, stack
from sjde_jax.cost.draws import Sampling, block_maker
from sjde_jax.models.belief import Draw, Source
from sjde_jax.rule.optimal import Verdict, judge, soft_choice
from sjde_jax.rule.weights import Weights

_BLOCKS_PER_SUM = 32  # longer running sums would lose float32 digits
_MIN_LANES = 256  # below this a large model's products wait on memory
_MAX_BLOCK = 2**16


class Points(NamedTuple):
    """Independent estimates of an operating point, [replicates, true, decided]."""

    decision_probs: Any
    estimation_costs: Any


Terms = Callable[[Draw, Any], Points]  # (one draw, the rule's parameters) -> its share of the operating point


def _scores(draw: Draw, verdict: Verdict, estimate: Array) -> tuple[Any, Any]:
    """How much the draw counts towards each hypothesis, and the loss of `estimate` under each."""
    if draw.x is None:
        return verdict.probs, draw.belief.expected_losses(estimate)
    loss = draw.belief.loss(estimate, draw.x)  # type: ignore[attr-defined]
    # A likelihood that failed must spoil the result, not pass as a decision.
    unit = jnp.where(jnp.isfinite(stack(draw.belief.log_evidence).max()), jnp.ones_like(loss), jnp.nan)
    return each(lambda i: (unit * (i == draw.hypothesis), loss), jnp.arange(len(verdict.probs)))


def hard_terms(draw: Draw, weights: Weights, separated: bool = False, cross_terms: bool = True) -> Points:
    """The real rule. Without `cross_terms` (separated costs only) the off-diagonal estimation costs are zero."""
    verdict = judge(draw.belief, weights, draw.pinned, separated)
    hypotheses = jnp.arange(len(weights.a), dtype=jnp.int32)
    if cross_terms:
        probs, losses = _scores(draw, verdict, verdict.estimate)
    else:
        probs, losses = verdict.probs, draw.belief.mmse  # type: ignore[attr-defined]

    def row(i: Array, prob: Array, loss: Array) -> Any:
        def entry(j: Array) -> tuple[Array, Array]:
            chosen = verdict.decision == j
            return jnp.where(chosen, prob, 0), jnp.where(chosen & (cross_terms | (i == j)), prob * loss, 0)

        return each(entry, hypotheses)

    return Points(*each(row, hypotheses, probs, losses))


def soft_terms(draw: Draw, parameters: tuple[Weights, Array]) -> Points:
    """The rule with its decision smoothed at a temperature."""
    weights, temperature = parameters
    verdict = judge(draw.belief, weights, draw.pinned)
    delta = stack(each(draw.belief.expected_losses, verdict.estimates)).T
    choice = soft_choice(weights, stack(verdict.probs), delta, temperature)
    probs, losses = (stack(part).T for part in each(lambda e: _scores(draw, verdict, e), verdict.estimates))
    return Points(probs * choice[None], probs * choice[None] * losses)


def estimate_points(key: Array, source: Source, terms: Terms, parameters: Any, sampling: Sampling) -> Points:
    """One estimate of the operating point per replicate. Memory does not grow with the draws, in `grad` either."""
    count, size = sampling.nets(source.num_normals, len(source.signs))
    fitting = lanes_in_budget(source.floats_per_draw)
    lanes = floor_power_of_two(sampling.block_size or (max(fitting, _MIN_LANES) if source.num_normals else fitting))
    block = min(size, lanes, _MAX_BLOCK)
    replicates = functools.partial(_replicates, terms=terms, block=block, size=size, sampler=sampling.sampler)
    # Checkpointed at each level, so that reverse mode stores indices, not draws.
    return spread(jax.checkpoint(replicates), (key, source, parameters), count, lanes // block, sampling.mesh)


def draws_used(source: Source, sampling: Sampling) -> int:
    count, size = sampling.nets(source.num_normals, len(source.signs))
    return count * size * len(source.signs)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def _replicates(shared: Any, indices: Array, *, terms: Terms, block: int, size: int, sampler: str) -> Points:
    key, source, parameters = shared
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
    noise_of = block_maker(keys, source.num_normals, block, size // block, sampler)
    is_pair = source.num_hypotheses == 2 and source.num_normals > 0

    def lane_terms(hypothesis: Any, noise: Array, sign: int) -> Points:
        draws, axes = source.draws(hypothesis, noise, sign)
        return jax.vmap(terms, (axes, None))(draws, parameters)

    def by_replicate(points: Points) -> Points:
        sums = jax.tree.map(lambda x: x.reshape(len(indices), block, *x.shape[1:]).sum(1), points)
        return Points(*(jnp.moveaxis(stack(part), -1, 0) if isinstance(part, list) else part for part in sums))

    def block_sums(index: Array) -> Points:
        noise = noise_of(index)
        if is_pair:  # kept per lane, which is cheaper than reducing every block
            return functools.reduce(_add, (lane_terms(i, noise, sign) for i in (0, 1) for sign in source.signs))
        hypotheses = jnp.arange(source.num_hypotheses, dtype=jnp.int32)
        return _sum_over(lambda i: by_replicate(lane_terms(i, noise, 1)), hypotheses)

    def run_sums(blocks: Array) -> Points:
        sums = _sum_over(block_sums, blocks)
        return by_replicate(sums) if is_pair else sums

    runs = jnp.arange(size // block, dtype=jnp.int32).reshape(-1, min(size // block, _BLOCKS_PER_SUM))
    sums = lax.map(jax.checkpoint(run_sums), runs)
    return Points(*(part.sum(0) / (size * len(source.signs)) for part in sums))


def _sum_over(function: Callable[[Array], Any], items: Array) -> Any:
    function = jax.checkpoint(function, prevent_cse=False)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, items[0]))
    return lax.scan(lambda sums, item: (_add(sums, function(item)), None), zeros, items)[0]
