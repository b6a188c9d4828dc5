"""Backward induction for the best rule under given weights, and the forward pass for what any rule achieves.

Values are masses: each is a cost, given the node, times the node's probability, summed over the hypotheses.
"""

from typing import NamedTuple

import numpy as np

from sjde_jax.decision.stated import error_prices
from sjde_jax.decision.truths import error_matrix
from sjde_jax.decision.weights import Weights
from sjde_jax.planning.exact.lattice import Lattice, Stopping
from sjde_jax.planning.exact.rows import Row
from sjde_jax.sequential.rules.on_the_sum import GO_ON


class Induced(NamedTuple):
    rows: list[Row]
    shares: np.ndarray  # [J + 1, P], of each decision and then of going on
    value: float  # the least mean of the time's price plus the risk, from the first look on
    is_cramped: bool  # whether it would go on beyond a window that was narrowed


def risks_of(lattice: Lattice, stopping: Stopping, weights: Weights) -> np.ndarray:
    """[decided, P]."""
    (prices, hypotheses), count = error_prices(weights), len(weights.a)
    risks = (prices[:, None] * error_matrix(count, hypotheses)).T @ lattice.masses
    if weights.b.any():
        risks += np.einsum("ij,ip,ijp->jp", weights.b, lattice.masses[:count], stopping.losses)
    return risks


def induct(lattice: Lattice, stopping: Stopping, weights: Weights, step_costs: np.ndarray) -> Induced:
    """`step_costs` [P] are those of going on to the next look. At the last, a finite one buys an end with no risk."""
    values = np.concatenate([risks_of(lattice, stopping, weights), step_costs[None]])
    least = np.take_along_axis(values, stopping.decisions[None], 0)[0]
    shares, rows, value = np.zeros_like(values), list[Row](), np.zeros(0)
    is_lattice, windows, is_cramped = lattice.law.is_lattice, lattice.grids.windows.astype(int).tolist(), False
    for k, nodes in reversed(list(enumerate(lattice.looks))):
        here, (first, last) = values[:, nodes], windows[k]
        if rows:
            here[GO_ON] += lattice.bridges[k].back(value)
        goes_on = here[GO_ON] < least[nodes]
        # Beyond the window, paths leave the next look's grid, and so would seem to go on for nothing.
        weighed = here if is_lattice else here.copy()
        for beyond, edge, is_narrowed in zip(
            (slice(first), slice(last + 1, None)), (first, last), lattice.grids.is_narrowed[k], strict=True
        ):
            is_cramped |= bool(is_narrowed and goes_on[edge])
            goes_on[beyond] = is_open = goes_on[edge] and not is_narrowed
            if not (is_open or is_lattice):
                weighed[GO_ON, beyond] = np.inf
        if is_lattice:
            row = Row.of_nodes(np.where(goes_on, GO_ON, stopping.decisions[nodes]))
        else:
            row = Row.between_nodes(weighed, stopping.decisions[nodes], goes_on)
        row.share_out(shares[:, nodes], is_lattice)
        value = np.einsum("ap,ap->p", shares[:, nodes], here if rows else np.where(here < np.inf, here, 0))
        rows.append(row)
    return Induced(rows[::-1], shares, float(value.sum()), is_cramped)


def shares_of(lattice: Lattice, rows: list[Row]) -> np.ndarray:
    shares = np.zeros((lattice.model.num_hypotheses + 1, len(lattice.points)))
    for row, nodes in zip(rows, lattice.looks, strict=True):
        row.share_out(shares[:, nodes], lattice.law.is_lattice)
    return shares


def survival(lattice: Lattice, goes_on: np.ndarray) -> np.ndarray:
    """[P]: the probability that the rule has not stopped before, given the node. No hypothesis enters into it."""
    found = [np.ones(lattice.looks[0].stop)]
    for bridge, nodes in zip(lattice.bridges, lattice.looks, strict=False):
        found.append(bridge.forward(found[-1] * goes_on[nodes]))
    return np.concatenate(found)


def costs_to_go(lattice: Lattice, goes_on: np.ndarray, on_stopping: np.ndarray) -> np.ndarray:
    """The value of going on at each node, under a given rule. `on_stopping` [P, ...] is what its stops there bring."""
    onward, goes_on = np.zeros_like(on_stopping), goes_on.reshape(-1, *(1,) * (on_stopping.ndim - 1))
    for k in reversed(range(len(lattice.bridges))):
        nodes, later = lattice.looks[k : k + 2]
        onward[nodes] = lattice.bridges[k].back(on_stopping[later] + goes_on[later] * onward[later])
    return onward


class Achieved(NamedTuple):
    decision_probs: np.ndarray  # [true, decided]
    estimation_costs: np.ndarray
    times: np.ndarray  # [true], the means


def stops_of(lattice: Lattice, shares: np.ndarray) -> np.ndarray:
    """[decided, P]: the probability of ending at a node with each decision, over the node's own."""
    return shares[:GO_ON] * survival(lattice, shares[GO_ON])


def achieved_by(lattice: Lattice, stops: np.ndarray, masses: np.ndarray, losses: np.ndarray) -> Achieved:
    """Under the truths whose nodes have these masses [true, P] and the first of which have these losses."""
    times = masses @ (stops.sum(0) * lattice.at_nodes(lattice.times))
    return Achieved(masses @ stops.T, np.einsum("ip,jp,ijp->ij", masses[: len(losses)], stops, losses), times)
