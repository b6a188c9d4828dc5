"""The prices and the gradient of an exact plan, by the envelope theorem.

The multipliers and the rule are held fixed. The model then enters through the nodes' probabilities and posteriors, and
the exposures enter through those and through the bridges.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core.arrays import double_precision, is_concrete, padded, to_host
from sjde_jax._core.closures import values_of
from sjde_jax._core.compiling import compiled
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.types import Array, PyTree
from sjde_jax.decision.weights import Weights
from sjde_jax.models.sums import SumLaw
from sjde_jax.planning.boundaries.prices import Fitted, Multipliers
from sjde_jax.planning.exact.grids import GridExtent
from sjde_jax.planning.exact.induction import costs_to_go, risks_of, shares_of, survival
from sjde_jax.planning.exact.lattice import Lattice
from sjde_jax.planning.exact.looks import exposures_at, steps_of
from sjde_jax.planning.exact.solver import tail_for
from sjde_jax.planning.exact.tables import lattice_under
from sjde_jax.sequential.rules.on_the_sum import GO_ON, SumBoundary

_LEAST_ERROR = 1e-3  # of the multipliers, relative to them
_NUDGE = 1e-4  # of the exposure between two looks
_NEGLIGIBLE = 1e-14  # of the cost, at one node
_BLOCK_FLOATS = 2**14  # one size of call, so that it compiles once


def exact_multipliers(fitted: Fitted) -> Multipliers:
    """The dual is flat at its optimum, so a rule that misses it by a share leaves them open by that share's root."""
    own = np.maximum(list(fitted.bounds.multipliers_in(fitted.weights).values()), 0)
    errors = own * max(fitted.gap**0.5, _LEAST_ERROR)
    return Multipliers(own, np.outer(errors, errors))


def exact_gradients(fitted: Fitted, rule: SumBoundary, law: SumLaw, Hs: Array) -> tuple[list[Array], list[np.ndarray]]:
    """The traced ones among the law's leaves and the steps' exposures, and the gradient in each."""
    model, weights, detached_law, times = to_host((fitted.model, fitted.weights, values_of(law), rule.times))
    extent = GridExtent(
        detached_law, exposures_at(detached_law, steps_of(fitted.design), times), tail_for(fitted.bounds)
    )
    lattice, rows = lattice_under(model, rule, extent)
    shares, stopping = shares_of(lattice, rows), lattice.stopping(weights)
    reached, node_times = survival(lattice, shares[GO_ON]), lattice.at_nodes(lattice.times)
    costs = risks_of(lattice, stopping, weights) + fitted.time_weights @ lattice.masses * node_times
    stops = shares[:GO_ON] * reached
    decided, nodes = np.nonzero(abs(stops * costs) > _NEGLIGIBLE * (stops * costs).sum())
    ends = (stops * lattice.widths)[decided, nodes], lattice.points[nodes], lattice.exposures[nodes], node_times[nodes]
    in_law, in_nodes = _in_blocks(
        detached_law, weights, fitted.time_weights, (*ends, decided, stopping.estimates[decided, nodes])
    )
    pairs = list(zip(jax.tree.leaves(law), jax.tree.leaves(in_law), strict=True))
    if not is_concrete(exposures := law.exposures(Hs)):
        in_looks = np.bincount(lattice.at_nodes(np.arange(len(times)))[nodes], in_nodes, len(times))
        in_looks += _through_bridges(lattice, shares, reached, costs)
        pairs.append((exposures, _in_steps(in_looks, times, len(exposures))))
    pairs = [(leaf, gradient) for leaf, gradient in pairs if not is_concrete(leaf)]
    return [leaf for leaf, _ in pairs], [gradient for _, gradient in pairs]


def _in_steps(in_looks: np.ndarray, times: np.ndarray, count: int) -> np.ndarray:
    """A step's exposure enters every look from its own on. One step stands for all."""
    if count == 1:
        return np.array([in_looks @ times])
    return np.bincount(times - 1, in_looks, count)[::-1].cumsum()[::-1]


def _in_blocks(law: SumLaw, weights: Weights, time_weights: np.ndarray, ends: tuple) -> tuple[PyTree, np.ndarray]:
    """In double precision, since the terms mostly cancel."""
    count, size = len(ends[0]), max(_BLOCK_FLOATS // law.work_per_point, 1)
    places = np.arange(-(-count // size) * size).reshape(-1, size)
    masses, rest = padded(ends[0], places.size), ends[1:]
    with double_precision(True), jax.core.eval_context():
        blocks = [(masses[at], *(x[np.minimum(at, count - 1)] for x in rest)) for at in places]
        parts = jax.device_get([_gradient(law, weights, time_weights, *block) for block in blocks])
    in_law, in_exposures = zip(*parts, strict=True)
    return jax.tree.map(lambda *x: sum(x), *in_law), np.concatenate(in_exposures)[:count]


@compiled
def _gradient(law: SumLaw, weights: Weights, time_weights: Array, *ends: Array) -> tuple[PyTree, Array]:
    masses, points, exposures, times, decided, estimates = map(jnp.asarray, ends)

    def lagrangian(law: SumLaw, exposures: Array) -> Array:
        evidence, log_densities = law.posteriors(points, exposures)
        reported = estimates[None]
        if evidence.pinned is not None:  # which is not the best estimate, and so must move with the model
            reported = jnp.where(evidence.pinned.mask[decided] > 0, evidence.pinned.values[decided].T, reported)
        is_wrong = np.arange(len(weights.a))[:, None] != decided
        costs = time_weights[:, None] * times + weights.a[:, None] * is_wrong
        costs += weights.b[:, decided] * stack(evidence.posteriors.expected_losses(reported))
        return (masses * jnp.exp(jnp.asarray(log_densities)) * costs).sum()

    return jax.grad(lagrangian, (0, 1))(law, exposures)


def _through_bridges(lattice: Lattice, shares: np.ndarray, reached: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """A bridge depends on the exposures at its two ends. Nudging every other look moves one end of each."""
    extent, looks, on_stopping = lattice.extent, lattice.looks, (shares[:GO_ON] * costs).sum(0)
    values = on_stopping + shares[GO_ON] * costs_to_go(lattice, shares[GO_ON], on_stopping)
    going_on, gaps = reached * shares[GO_ON], np.diff(extent.exposures, prepend=0)
    nudges, found = _NUDGE * np.minimum(gaps, np.r_[gaps[1:], np.inf]), np.zeros(len(looks))
    for parity in (0, 1):
        for sign in (-1, 1):
            moved = extent.exposures + sign * nudges * (np.arange(len(looks)) % 2 == parity)
            for k, bridge in enumerate(extent._replace(exposures=moved).bridges(lattice.grids)):
                found[k + (k + parity) % 2] += sign * going_on[looks[k]] @ bridge.back(values[looks[k + 1]])
    return found / (2 * nudges)
