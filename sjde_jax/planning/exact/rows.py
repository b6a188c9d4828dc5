"""One look of a rule: where its actions change, and what share of each node each action gets.

On a lattice a node belongs to one action. A Gaussian's cut falls between nodes, so the nodes around it are shared out
in the way that integrates the polynomial through them exactly on each side.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from sjde_jax.planning.exact.grids import STENCIL
from sjde_jax.sequential.rules.on_the_sum import GO_ON

_OFFSETS = np.arange(STENCIL) - (STENCIL // 2 - 1)  # from the node before a cut
_SUBDIVISIONS = 32  # of a cell, between which a cut is found by a straight line
_CURVATURE_SHARE = 1 / 4  # twice what a parabola can dip between its nodes, in its second difference
_LEAST_VALUE = 1e-300

_LAGRANGE = np.linalg.inv(polynomial.polyvander(_OFFSETS, STENCIL - 1))  # [power, node]
_INTERPOLATION = (polynomial.polyvander(np.linspace(0, 1, _SUBDIVISIONS + 1), STENCIL - 1) @ _LAGRANGE).T
# A node's weight in the integral up to a cut, less 1 if it lies before it, by powers of the cut's place in its cell.
_SURPLUS = polynomial.polyint(_LAGRANGE)
_SURPLUS[0] = np.r_[np.cumsum(_SURPLUS.sum(0)[::-1])[::-1][1:], 0] - (_OFFSETS <= 0)
_POWERS = np.arange(STENCIL + 1)


class Row(NamedTuple):
    cuts: np.ndarray  # increasing, and counted in nodes from the look's first
    actions: np.ndarray  # before, between and after them

    @classmethod
    def of_nodes(cls, actions: np.ndarray) -> "Row":
        changes = np.flatnonzero(actions[1:] != actions[:-1])
        return cls(changes + 0.5, np.concatenate([actions[:1], actions[changes + 1]]))

    @classmethod
    def between_nodes(cls, values: np.ndarray, decisions: np.ndarray, goes_on: np.ndarray) -> "Row":
        """With each cut where the actions' values [actions, nodes] cross. A region may be narrower than a cell."""
        of_nodes, least = np.where(goes_on, GO_ON, decisions), values[:GO_ON].min(0)
        margins = (values[GO_ON] - least) / (values[GO_ON] + least)
        may_cross = _CURVATURE_SHARE * abs(margins[:-2] + margins[2:] - 2 * margins[1:-1]) > abs(margins[1:-1])
        is_doubtful = of_nodes[1:] != of_nodes[:-1]
        is_doubtful[1:] |= may_cross
        is_doubtful[:-1] |= may_cross
        if not len(cells := np.flatnonzero(is_doubtful)):
            return cls(np.zeros(0), of_nodes[:1])
        rivals, each = np.full((len(cells), 3), GO_ON), np.arange(len(cells))[:, None]
        rivals[:, 0], rivals[:, 1] = decisions[cells], decisions[cells + 1]
        around = values[rivals[..., None], (cells[:, None, None] + _OFFSETS).clip(0, len(least) - 1)]
        # Their logs are all but parabolas, even far out in the tails.
        logs = np.log(around.clip(_LEAST_VALUE, 1 / _LEAST_VALUE)) @ _INTERPOLATION
        logs[~(around[:, 2].max(1) < np.inf), 2] = np.inf
        best = logs.argmin(1)
        best[:, 0], best[:, -1] = 2 * goes_on[cells], 1 + goes_on[cells + 1]
        actions = rivals[each, best]
        which, step = np.nonzero(actions[:, 1:] != actions[:, :-1])
        first, second = best[which, step], best[which, step + 1]
        before, after = (logs[which, second, at] - logs[which, first, at] for at in (step, step + 1))
        fraction = np.fmin(np.fmax(before / (before - after), 0), 1)  # which also mends a NaN
        cuts = cells[which] + (step + fraction) / _SUBDIVISIONS
        return cls(cuts, np.concatenate([of_nodes[:1], actions[which, step + 1]]))

    def share_out(self, shares: np.ndarray, is_lattice: bool) -> None:
        """Writes into zeros [actions, nodes]."""
        size, start, actions = shares.shape[1], 0, self.actions.tolist()
        for cut, action in zip(self.cuts.tolist(), actions, strict=False):
            end = min(max(int(cut // 1) + 1, 0), size)
            shares[action, start:end], start = 1, end
        shares[actions[-1], start:] = 1
        for k, cut in enumerate(() if is_lattice else self.cuts.tolist()):
            first = int(cut // 1) + _OFFSETS[0]
            if 0 <= first <= size - STENCIL:  # nothing to speak of lies nearer to the grid's ends
                surplus = (cut % 1) ** _POWERS @ _SURPLUS
                shares[actions[k], first : first + STENCIL] += surplus
                shares[actions[k + 1], first : first + STENCIL] -= surplus
