"""Tunes a policy's few parameters. For given multipliers, the Lagrangian says which of two policies is better."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from sjde_jax._core.arrays import quietly
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array, Seed
from sjde_jax.cost.operating_point import mean_and_stderr
from sjde_jax.decision.weights import combined_cost, unchecked
from sjde_jax.planning.boundaries.fitting import Fit
from sjde_jax.planning.boundaries.setting import Setting
from sjde_jax.planning.menus.pricing import started, usual_multipliers
from sjde_jax.sequential.policy import Policy
from sjde_jax.sequential.tally import Tally

MOST_BIASED = 6  # options; with more, they get no bias each
_FACTORS = {"focus": 2.0, "saturation": 3.0, "deadline_factor": 2.0, "biases": 1.25}  # the search's steps
_MOST_MOVES = 2  # in one direction
MOST_SUPPOSED = 16  # hypotheses; a step's work grows in proportion
_TUNING_WORK = 2**28  # floats over all steps, for one policy
_LEAST_PATHS, _MOST_PATHS = 2**11, 2**15
_EXPECTED_TRIES = 32  # from which the driver is chosen
_GAIN_STDERRS, _LEAST_GAIN = 1.5, 0.002  # a move must gain both; the second is a share of the Lagrangian

Move = Callable[[Policy], Policy]


class Tuner:
    """Tries policies under one boundary, on common paths."""

    def __init__(self, setting: Setting, fit: Fit, seed: Seed) -> None:
        self._setting, self.fit, self._seed = setting, fit, seed
        self.policy: Policy = setting.schedule.policy
        count, steps = len(setting.time_weights), setting.typical_epochs
        self._trials = int(np.clip(_TUNING_WORK / setting.work / steps, _LEAST_PATHS / count, _MOST_PATHS / count)) + 1
        self._simulation = setting.simulation(_EXPECTED_TRIES * self._trials * steps)

    def tally(self, policy: Policy) -> Tally:
        candidate, evaluator = self.fit.candidate, self._setting.problem.search.evaluator
        evaluator.tick()
        schedule = candidate.rule.schedule._replace(policy=started(evaluator.model, policy))
        candidate = replace(candidate, rule=replace(candidate.rule, schedule=schedule))
        return candidate.rolled_out(self._simulation, self._seed, self._trials)

    def lagrangian(self, policy: Policy) -> np.ndarray:
        """For each group of paths, and without the multipliers' own term."""
        tally, directions = self.tally(policy), unchecked(*self._setting.problem.search.bounds.directions()[:2])
        spent = tally.replicates("spent").sum(-1) @ self._setting.time_weights / policy.unit
        ratios = combined_cost(directions, *(x[:, None] for x in tally.points()[:2]))
        own = np.exp(self.fit.theta)
        # Mending a bound that the policy has broken would cost at least its usual price.
        allowed = np.maximum(self.fit.ratios, 1)
        mending = np.maximum(usual_multipliers(self._setting, self.fit.mean_time) - own, 0)
        return spent + ratios @ own + (ratios - allowed) @ (mending * (ratios.mean(0) > allowed))

    @quietly()
    def tuned(self) -> tuple[Policy, float]:
        """Each parameter in turn moves for as long as that clearly helps. The policy comes with its Lagrangian."""
        best, least = self.policy, self.lagrangian(self.policy)
        for moves in _moves(self.policy):
            start = best
            for move in moves:
                for _ in range(_MOST_MOVES):
                    tried = move(best)
                    values = least if tried is best else self.lagrangian(tried)
                    gain, stderr = mean_and_stderr(least - values)
                    if not gain > max(_GAIN_STDERRS * stderr, _LEAST_GAIN * least.mean()):
                        break
                    best, least = tried, values
                if best is not start:
                    break
        return best, float(least.mean())


def restyled(policy: Policy, **changes: Array) -> Policy:
    return replace(policy, style=policy.style._replace(**changes))


def _both_ways(name: str, powers: Array | float = 1.0) -> list[Move]:
    def scaled(factor: Array | float, policy: Policy) -> Policy:
        return restyled(policy, **{name: getattr(policy.style, name) * factor})

    return [functools.partial(scaled, _FACTORS[name] ** (sign * powers)) for sign in (1, -1)]


def _supposing_more(policy: Policy) -> Policy:
    most = min(len(policy.error_weights), MOST_SUPPOSED)
    return policy if policy.num_supposed == most else replace(policy, num_supposed=most)


def _taking_turns(policy: Policy) -> Policy:
    return policy if policy.style.takes_turns else restyled(policy, takes_turns=np.ones(()))


def _moves(policy: Policy) -> Iterator[list[Move]]:
    """Up and down, for each parameter of detection that matters."""
    count = len(policy.menu.costs)
    if count == 1:
        return
    if len(policy.error_weights) > 2:
        yield _both_ways("focus")
    yield _both_ways("saturation")
    if np.ptp(policy.menu.costs):
        yield _both_ways("deadline_factor")
    if count <= MOST_BIASED and policy.trade_off is None:  # else they would stand in for the trade-off
        units = np.eye(count)
        yield from (_both_ways("biases", unit) for unit in (units[1:] if count == 2 else units))
    yield [_supposing_more]
    yield [_taking_turns]
