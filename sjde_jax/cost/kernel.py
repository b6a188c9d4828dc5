"""The hot loop: one draw's share of the operating point, vmapped over a block and summed over blocks.

Draws come from every hypothesis and count towards H_i in proportion to q_i. Each term is bounded, unlike the paper's
expectation of L_t under H_0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from sjde_jax._core.cores import usable_cores
from sjde_jax._core.devices import floor_power_of_two, lanes_in_budget, spread
from sjde_jax._core.hypotheses import each, stack
from sjde_jax._core.linalg import computed_once
from sjde_jax.cost.draws import Sampling, noise_blocks
from sjde_jax.models.belief import Draw, Source
from sjde_jax.rule.optimal import Verdict, judge, soft_choice
from sjde_jax.rule.weights import Weights

_BLOCKS_PER_SUM = 32  # longer running sums would lose float32 digits
_MIN_LANES = 256  # below this a large model's products wait on memory
_MAX_BLOCK = 2**16
_FLOATS_PER_THREAD = 2**23  # some milliseconds of work; less would not repay the hand-over
_MAX_CPU_LANES = 2**12  # a longer loop is split among threads, which then wait on each other and on memory


class Points(NamedTuple):
    """Independent estimates of an operating point, [replicates, true, decided]."""

    decision_probs: Any
    estimation_costs: Any


Terms = Callable[[Draw, Any], Points]  # (one draw, the rule's parameters) -> its share of the operating point


def _scores(draw: Draw, verdict: Verdict, estimate: Array) -> tuple[Any, Any]:
    """How much the draw counts towards each hypothesis, and the loss of `estimate` under each."""
    truth = draw.truth
    if truth is None:
        return verdict.probs, draw.belief.expected_losses(estimate)
    loss = truth.loss(estimate, truth.x)
    # A likelihood that failed must spoil the result, not pass as a decision.
    unit = jnp.where(jnp.isfinite(stack(draw.belief.log_evidence).max()), jnp.ones_like(loss), jnp.nan)
    return each(lambda i: (unit * (i == truth.hypothesis), loss), jnp.arange(len(verdict.probs)))


def hard_terms(draw: Draw, weights: Weights, separated: bool = False, cross_terms: bool = True) -> Points:
    """The real rule. Without `cross_terms` (separated costs only) the off-diagonal estimation costs are zero."""
    verdict = judge(draw.belief, weights, draw.pinned, separated)
    hypotheses = jnp.arange(len(weights.a), dtype=jnp.int32)
    if cross_terms:
        probs, losses = _scores(draw, verdict, verdict.estimate)
        losses = each(computed_once, losses)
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


def estimate_points(
    key: Array, source: Source, terms: Terms, parameters: Any, sampling: Sampling, share: Any = 0
) -> Points:
    """One estimate of the operating point per replicate. Memory does not grow with the draws, in `grad` either.

    With several `sampling.shares`, only the replicates of one share; the last shares may run past those that count.
    """
    count, size = sampling.nets(source.num_normals, len(source.signs))
    count, lanes = -(-count // sampling.shares), _lanes(source, sampling)
    block = min(size, lanes, _MAX_BLOCK)
    replicates = functools.partial(_replicates, terms=terms, block=block, size=size, sampler=sampling.sampler)
    shared = (key, source, parameters, share * count)
    # Checkpointed at each level, so that reverse mode stores indices, not draws.
    return spread(jax.checkpoint(replicates), shared, count, lanes // block, sampling.mesh)


def _lanes(source: Source, sampling: Sampling) -> int:
    fitting = lanes_in_budget(source.floats_per_draw)
    if jax.default_backend() == "cpu":
        fitting = min(fitting, _MAX_CPU_LANES)
    return floor_power_of_two(sampling.block_size or (max(fitting, _MIN_LANES) if source.num_normals else fitting))


def useful_shares(source: Source, sampling: Sampling) -> int:
    """How many CPU threads should share the replicates."""
    # XLA spreads large blocks over the cores by itself. Users' code may call LAPACK, which can deadlock side by side.
    is_small = source.num_normals and _lanes(source, sampling) <= lanes_in_budget(source.floats_per_draw)
    if jax.default_backend() != "cpu" or sampling.mesh is not None or not is_small:
        return 1
    count, size = sampling.nets(source.num_normals, len(source.signs))
    most = max(min(usable_cores(), count * size * source.floats_per_draw // _FLOATS_PER_THREAD), 1)
    return -(-count // -(-count // most))  # the fewest that finish as soon


def draws_used(source: Source, sampling: Sampling) -> int:
    count, size = sampling.nets(source.num_normals, len(source.signs))
    return count * size * len(source.signs)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def _replicates(shared: Any, indices: Array, *, terms: Terms, block: int, size: int, sampler: str) -> Points:
    key, source, parameters, first = shared
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, first + indices)
    labels, noise_of = noise_blocks(keys, source.num_normals, block, size // block, sampler)
    hypotheses = jnp.arange(source.num_hypotheses, dtype=jnp.int32)
    # Two hypotheses have so few terms that summing them per lane is cheaper than reducing every block.
    per_lane = source.num_hypotheses == 2

    def by_replicate(lanes: Points) -> Points:
        sums = jax.tree.map(lambda x: x.reshape(len(indices), block, *x.shape[1:]).sum(1), lanes)
        return Points(*(jnp.moveaxis(stack(part), -1, 0) if isinstance(part, list) else part for part in sums))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def under(hypothesis: Array, noise: Array) -> Points:
        blocks = (source.draws(hypothesis, noise, sign) for sign in source.signs)
        lanes = functools.reduce(_add, (jax.vmap(terms, (axes, None))(draws, parameters) for draws, axes in blocks))
        return lanes if per_lane else by_replicate(lanes)

    def add_block(carry: tuple[Points, Array], next_label: Array) -> tuple[Any, None]:
        # The label is carried because XLA does not vectorise a loop into which it has fused a dynamic slice.
        sums, label = carry
        noise = noise_of(label)
        return (lax.scan(lambda sums, i: (_add(sums, under(i, noise)), None), sums, hypotheses)[0], next_label), None

    shapes = jax.eval_shape(lambda: under(hypotheses[0], noise_of(labels[0])))

    @jax.checkpoint
    def run_sums(labels: Array) -> Points:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        sums = lax.scan(add_block, (zeros, labels[0]), jnp.roll(labels, -1, 0))[0][0]
        return by_replicate(sums) if per_lane else sums

    sums = lax.map(run_sums, labels.reshape(-1, min(len(labels), _BLOCKS_PER_SUM), *labels.shape[1:]))
    chex.assert_shape(list(sums), (None, len(indices), len(hypotheses), len(hypotheses)))
    return Points(*(part.sum(0) / (size * len(source.signs)) for part in sums))
