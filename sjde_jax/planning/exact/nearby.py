"""The best deterministic rule near the dual optimum, on a lattice.

There the rules of nearby multipliers straddle the bounds, and only a randomised rule would meet them exactly. So the
actions at the edges of the regions are changed, a few at a time. The effect of one change is known exactly. Sets of
changes are chosen as if their effects added up, and the most promising are then worked out in full.
"""

from typing import NamedTuple

import numpy as np

from sjde_jax.planning.exact.induction import costs_to_go, survival
from sjde_jax.planning.exact.lattice import Lattice
from sjde_jax.sequential.rules.on_the_sum import GO_ON

_ROUNDS, _PATIENCE = 40, 12  # rules to search around, in all and since the last gain
_WORK = 2**12  # looks in all rounds together, though a long plan still gets the least number
_LEAST_ROUNDS = 8
_EDGES, _BEAM, _TRIED = 48, 512, 8  # in each round: edges that may move, sets kept, and sets worked out
_CLOSE_ENOUGH = 2e-5  # to the dual's value, as a share of it
_FAR = 0.02  # the same share, beyond which a faster rule is worth a table with holes in it
_EXCESS_PRICES = (2.0, 2.0, 8.0, 50.0, 500.0, 1e5)
_MENDING_PRICE = 50.0
_LEAST_PRICE_SHARE = 0.02  # of all the multipliers, for a bound whose own is less
_DISTRUST = 0.01  # of a change's effect, since changes do interact
_LEAST_EFFECT = 0.02  # of the gap to the dual; a smaller change is not worth its place


class _Tried(NamedTuple):
    actions: np.ndarray  # [P]
    figures: np.ndarray  # the mean time, and then each bound's ratio to what is allowed


class Nearby(NamedTuple):
    lattice: Lattice
    on_stopping: np.ndarray  # [P, decided, figures], as masses
    multipliers: np.ndarray
    dual: float
    excess_price: float = _EXCESS_PRICES[0]  # of breaking a bound, in its multiplier
    is_anywhere: bool = False  # whether nodes inside the regions may change too

    def best(self, starts: list[np.ndarray]) -> np.ndarray | None:
        """The actions of the fastest rule found that meets the bounds."""
        waiting = [self._tried(actions) for actions in starts]
        seen, best, last_gain = {one.actions.tobytes() for one in waiting}, _fastest(waiting), 0
        for turn in range(int(np.clip(_WORK / len(self.lattice.looks), _LEAST_ROUNDS, _ROUNDS))):
            is_close = best is not None and best.figures[0] <= (1 + _CLOSE_ENOUGH) * self.dual
            if is_close or not waiting or (best is not None and turn - last_gain > _PATIENCE):
                break
            # In turn, it minds a broken bound little and much: the first finds fast rules, and the second mends them.
            is_far = turn >= len(_EXCESS_PRICES) and (best is None or best.figures[0] > (1 + _FAR) * self.dual)
            search = self._replace(excess_price=_EXCESS_PRICES[turn % len(_EXCESS_PRICES)], is_anywhere=is_far)
            waiting.sort(key=search._merit_of)
            for actions in search._around(waiting.pop(0)):
                if (name := actions.tobytes()) not in seen:
                    seen.add(name)
                    waiting.append(self._tried(actions))
            if (found := _fastest([best, *waiting] if best else waiting)) is not best:
                best, last_gain = found, turn
        return best.actions if best else None

    def _stopping_with(self, actions: np.ndarray) -> np.ndarray:
        return self.on_stopping[np.arange(len(actions)), actions] * (actions != GO_ON)[:, None]

    def _tried(self, actions: np.ndarray) -> _Tried:
        return _Tried(actions, survival(self.lattice, actions == GO_ON) @ self._stopping_with(actions))

    def _merit(self, figures: np.ndarray) -> np.ndarray:
        prices = np.maximum(self.multipliers, _LEAST_PRICE_SHARE * (self.multipliers.sum() + self.dual))
        return figures[..., 0] + self.excess_price * np.maximum(figures[..., 1:] - 1, 0) @ prices

    def _merit_of(self, rule: _Tried) -> float:
        return float(self._merit(rule.figures))

    def _gap(self, rule: _Tried) -> float:
        """To the dual, with a broken bound at the price that it would take to mend."""
        merit = self._replace(excess_price=min(self.excess_price, _MENDING_PRICE))._merit_of(rule)
        return max(merit - self.dual, _CLOSE_ENOUGH * self.dual)

    def _around(self, rule: _Tried) -> list[np.ndarray]:
        """The sets of changes that promise to meet the bounds soonest, and those that promise most in any case."""
        edges, (nodes, actions, effects, sizes) = self._changes(rule)
        figures, doubts, chosen = rule.figures[None], np.zeros(1), np.zeros((1, len(nodes)), bool)
        for changes in edges:
            added = np.r_[-1, changes]  # the first adds nothing
            figures = (figures[:, None] + np.r_[0 * effects[:1], effects[changes]]).reshape(-1, figures.shape[1])
            doubts = (doubts[:, None] + _DISTRUST * np.r_[0, sizes[changes]]).ravel()
            kept = np.argsort(self._merit(figures) + doubts, kind="stable")[:_BEAM]
            figures, doubts = figures[kept], doubts[kept]
            chosen = chosen[kept // len(added)] | (added[kept % len(added), None] == np.arange(len(nodes)))
        meets, found = np.flatnonzero(figures[:, 1:].max(1) <= 1), []
        for made in chosen[np.union1d(meets[: _TRIED // 2], np.arange(min(_TRIED // 2, len(chosen))))]:
            found.append(rule.actions.copy())
            found[-1][nodes[made]] = actions[made]
        return found

    def _changes(self, rule: _Tried) -> tuple[list[np.ndarray], tuple[np.ndarray, ...]]:
        """The changes of each edge, of which one may be made, with the largest first; and what each change is."""
        lattice, own, count = self.lattice, rule.actions, self.on_stopping.shape[1]
        reached, on_stopping = survival(lattice, own == GO_ON), self._stopping_with(own)
        onward = costs_to_go(lattice, own == GO_ON, on_stopping)
        regions = np.where(reached > 0, own, count) + (count + 2) * lattice.at_nodes(np.arange(len(lattice.looks)))
        differs = np.r_[True, regions[1:] != regions[:-1], True]
        at_edges = np.flatnonzero((differs[:-1] | differs[1:] | self.is_anywhere) & (reached > 0))
        nodes, actions = np.repeat(at_edges, count + 1), np.tile(np.arange(GO_ON, count), len(at_edges))
        edges = nodes if self.is_anywhere else np.cumsum(np.diff(at_edges, prepend=-2) > 1).repeat(count + 1)
        after = np.where(actions[:, None] == GO_ON, onward[nodes], self.on_stopping[nodes, actions])
        before = np.where(own[nodes, None] == GO_ON, onward[nodes], on_stopping[nodes])
        effects, prices = reached[nodes, None] * (after - before), np.r_[1, self.multipliers]
        regrets, gap = effects @ prices, self._gap(rule)
        sizes = abs(effects) @ np.maximum(prices, _LEAST_PRICE_SHARE * prices.sum())
        is_allowed = (actions != own[nodes]) & ((actions != GO_ON) | lattice.may_go_on[nodes])
        # A change that alone costs more than the gap cannot be part of a better rule, unless none is known yet.
        is_affordable = (regrets < gap) | (rule.figures[1:].max() > 1)
        useful = np.flatnonzero(is_allowed & is_affordable & (sizes > _LEAST_EFFECT * gap))
        useful = useful[np.argsort(regrets[useful] / sizes[useful], kind="stable")[:_EDGES]]
        useful = useful[np.argsort(-sizes[useful], kind="stable")]
        groups = [np.flatnonzero(edges[useful] == edge) for edge in dict.fromkeys(edges[useful].tolist())]
        return groups, (nodes[useful], actions[useful], effects[useful], sizes[useful])


def _fastest(rules: list[_Tried]) -> _Tried | None:
    return min((one for one in rules if one.figures[1:].max() <= 1), key=lambda one: one.figures[0], default=None)
