"""A boundary that is being tried, and what it makes of the places where paths stop."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from sjde_jax._core.arrays import namespace
from sjde_jax._core.devices import across_devices
from sjde_jax._core.hypotheses import stack, total
from sjde_jax._core.linalg import matmul
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array, PyTree, Seed
from sjde_jax.decision.optimal import MAX_LOG_ODDS, BayesDecision, judge
from sjde_jax.decision.stated import least_favourable
from sjde_jax.decision.weights import Weights, error_costs
from sjde_jax.models.loss import loss_of
from sjde_jax.models.posteriors import Moments, Pinned, Posteriors
from sjde_jax.sequential.drivers import Driver, NumpyDriver
from sjde_jax.sequential.mixed import Weighed
from sjde_jax.sequential.reports import BY_POSTERIOR, by_posterior
from sjde_jax.sequential.rollout import Probe, Rollout, Standing
from sjde_jax.sequential.rules.boundary import Boundary, Features
from sjde_jax.sequential.rules.padding import for_compiling
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Labels, Tally, num_groups, sums_of
from sjde_jax.sequential.trials import Pool, Simulation


@pytree
class Candidate:
    """A boundary with its weights."""

    rule: Boundary
    weights: Weights
    pinned: Pinned | None
    horizon: Array  # at which it always stops
    form: str = static()
    mixture: Any = None  # the `PathMixture` that its paths come from, if not from the priors alone

    def optimal(self, stops: "Stops") -> BayesDecision:
        mixed = least_favourable(self.weights, stops.posteriors.log_evidence, stops.weighed and stops.weighed.priced)
        return judge(stops.posteriors, self.weights, self.pinned, self.form, mixed)

    def features(self, stops: "Stops") -> Features:
        """Their unit is over the density of the paths, so that it weighs them rightly."""
        found = self.rule.features(stops.posteriors.log_evidence, optimal := self.optimal(stops))
        if stops.weighed is None:
            return found
        risks = matmul(error_costs(self.weights).T, optimal.mixed) / found.unit
        return found._replace(unit=found.unit * self._importance(stops), rivals=(optimal.decision, risks))

    def _importance(self, stops: Any) -> Array:
        """The priors' share of each path's density."""
        logs = stops.posteriors.log_evidence - stops.weighed.log_density
        return self.mixture.repeats * total(namespace(logs).exp(logs.clip(-MAX_LOG_ODDS / 2)))

    def placed(self, driver: Driver) -> "Candidate":
        is_compiled = not isinstance(driver, NumpyDriver)
        return driver.place(replace(self, rule=for_compiling(self.rule))) if is_compiled else self

    def job(self, simulation: Simulation, seed: Seed, probe: Probe, until: int | None = None) -> Rollout:
        return simulation.job_for(seed, probe, until=until, rule=self.rule, weights=self.weights)

    def rolled_out(self, simulation: Simulation, seed: Seed, count: int) -> Tally:
        """On `count` trials, each counted by its posterior."""
        return simulation.tally(self.job(simulation, seed, BY_POSTERIOR), count, lambda _: None)


class Stops(NamedTuple):
    """Where each path stops. A spare place has the time 0."""

    time: Array
    posteriors: Posteriors
    spending: Array | None  # [2, P] on a menu: the cost so far and that of the next step, in the policy's unit
    weighed: Weighed | None = None


def _as_stops(procedure: Procedure, ending: Standing) -> Stops:
    """In as few numbers as the weights' form allows."""
    posteriors, pinned = ending.belief.evidence[:2]
    if not procedure.needs_means:
        posteriors = posteriors._replace(means=None)
    elif isinstance(posteriors, Moments) and len(posteriors.mmse) == 2 and pinned is None:
        posteriors = posteriors.compact()
    spending, choosing = None, ending.state.choosing
    if policy := procedure.policy:
        spending = stack([choosing.spent, policy.cost_of(choosing.choice)]) / policy.unit
    mixture, likelihood = procedure.mixture, ending.belief.evidence.likelihood
    weighed = mixture and mixture.weighed(posteriors.log_evidence, likelihood)
    return Stops(ending.state.progress.time, posteriors, spending, weighed)


STOPS = Probe(_as_stops)


def sums_at(candidate: Candidate, arrays: tuple[Stops, Labels, Array | None]) -> tuple[Array, PyTree]:
    """The decisions, which are the candidate's unless they are given, and the tally's sums."""
    (time, posteriors, spending, weighed), labels, decision = arrays
    count, optimal = len(candidate.weights.a), candidate.optimal(arrays[0])
    shares = weighed and candidate.mixture.shares(posteriors.log_evidence, weighed)
    report = by_posterior(posteriors, optimal, time if spending is None else spending[0], shares)
    report.figures["late_risk"] = optimal.risk(candidate.weights) * (time >= candidate.horizon)
    report = report if decision is None else report._replace(decision=decision)
    return report.decision, across_devices(sums_of(report, labels, (num_groups(count), count, count)))


class Ends(NamedTuple):
    """Where the paths of some pools stopped, and the driver on which other weights are tried there."""

    driver: Driver
    pools: Sequence[tuple[Stops, Labels]]
    trials: int

    def tally(self, candidate: Candidate, decisions: tuple[Array, ...] | None = None) -> Tally:
        """With the candidate's decisions, or with those given."""
        given = [None] * len(self.pools) if decisions is None else fetched(self.driver, decisions)
        candidate = candidate.placed(self.driver)
        found = (
            self.driver.apply(sums_at, candidate, (*pool, one)) for pool, one in zip(self.pools, given, strict=True)
        )
        return functools.reduce(operator.add, (Tally(sums, (made,)) for made, sums in found))


def ends_under(candidate: Candidate, simulation: Simulation, seed: Seed, count: int) -> Ends:
    driver = driver_beside(simulation)

    def one(pool: Pool) -> tuple[Stops, Labels]:
        return fetched(driver, simulation.roll_out(pool)[0].reports), driver.divide(simulation.labels(pool))

    pools = simulation.pools(candidate.job(simulation, seed, STOPS), count)
    return Ends(driver, list(simulation.for_each(one, pools)), count)


def driver_beside(simulation: Simulation) -> Driver:
    """That tries boundaries on its paths. On a CPU, NumPy does so as fast as a compiled program would."""
    return NumpyDriver() if simulation.driver.is_on_host and loss_of(simulation.model).is_squared else simulation.driver


def fetched(driver: Driver, arrays: PyTree) -> PyTree:
    """From the simulation's driver to this one."""
    return jax.device_get(arrays) if isinstance(driver, NumpyDriver) else arrays
