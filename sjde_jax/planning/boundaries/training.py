"""Training paths: the posteriors of one rollout, kept at each epoch so that many boundaries can be tried on them.

In NumPy an epoch holds only the paths that got that far. On a device it holds all, and masks stand in for that.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, rounded, to_host
from sjde_jax._core.devices import budget_floats
from sjde_jax._core.hypotheses import stack
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.types import Array, PyTree, Seed
from sjde_jax.decision.optimal import BayesDecision, judge
from sjde_jax.decision.weights import Weights
from sjde_jax.models.loss import loss_of
from sjde_jax.models.posteriors import Moments, Pinned, Posteriors
from sjde_jax.models.traits import traits_of
from sjde_jax.sequential.drivers import Driver, NumpyDriver
from sjde_jax.sequential.reports import BY_POSTERIOR, by_posterior
from sjde_jax.sequential.rollout import Probe, Rollout, Standing
from sjde_jax.sequential.rules.base import Schedule, schedule_of
from sjde_jax.sequential.rules.boundary import Boundary, Features
from sjde_jax.sequential.simulated import Batch
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.tally import Labels, Tally, num_groups, sums_of
from sjde_jax.sequential.trials import Pool, Simulation

_BUDGET_SHARE = 1 / 3  # for the kept epochs; the rest are simulated again when they are needed


class Kept(NamedTuple):
    posteriors: Posteriors
    numbers: Array | None  # of the paths that these are, unless they are all
    spending: Array | None = None  # [2, P] on a menu: the cost so far and that of the next step, in the policy's unit

    def stops_at(self, epoch: Array) -> "Stops":
        return Stops(epoch, self.posteriors, None if self.spending is None else self.spending[0])

    def of(self, values: Array) -> Array:
        """These paths' entries of values for all paths."""
        return values if self.numbers is None else values.take(self.numbers, mode="clip")

    def narrowed(self, last_epochs: Array, epoch: Array) -> "Kept":
        """Only the paths that go on beyond this epoch, where shapes may change."""
        if self.numbers is None or len(some := np.flatnonzero(self.of(last_epochs) > epoch)) == len(self.numbers):
            return self
        return jax.tree.map(lambda x: x.take(some, -1, mode="clip"), self)

    def put(self, old: PyTree, where: Array, new: PyTree) -> PyTree:
        """`old`, which is for all paths, with these paths' `new` entries in some places. NumPy changes it in place."""
        if self.numbers is None:
            return jax.tree.map(lambda x, y: namespace(x).where(where, y, x).astype(x.dtype), old, new)
        some = np.flatnonzero(where)
        for x, y in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
            x[..., self.numbers[some]] = y.take(some, -1) if np.ndim(y) else y
        return old


class Stops(NamedTuple):
    """Where each path stops. A spare place has the epoch -1."""

    epoch: Array
    posteriors: Posteriors
    spent: Array | None = None


@pytree
class Candidate:
    """A boundary with its weights."""

    rule: Boundary
    weights: Weights
    pinned: Pinned | None
    horizon: Array  # at which it always stops
    form: str = static()

    def judged(self, posteriors: Posteriors) -> tuple[BayesDecision, Features]:
        optimal = judge(posteriors, self.weights, self.pinned, self.form)
        return optimal, self.rule.features(posteriors.log_evidence, optimal)

    def rolled_out(self, simulation: Simulation, seed: Seed, count: int) -> Tally:
        """On `count` trials, each counted by its posterior."""
        job = simulation.job_for(seed, BY_POSTERIOR, rule=self.rule, weights=self.weights)
        return simulation.tally(job, count, lambda _: None)


def _posteriors(procedure: Procedure, ending: Standing) -> tuple[Posteriors, Array, Array | None]:
    """In as few numbers as the weights' form allows."""
    posteriors, pinned = ending.belief.evidence[:2]
    if not procedure.needs_means:
        posteriors = posteriors._replace(means=None)
    elif isinstance(posteriors, Moments) and len(posteriors.mmse) == 2 and pinned is None:
        posteriors = posteriors.compact()
    spending, choosing = None, ending.state.choosing
    if policy := procedure.policy:
        spending = stack([choosing.spent, policy.cost_of(choosing.choice)]) / policy.unit
    return posteriors, ending.state.progress.time, spending


class TrainingPool:
    """The training paths of one pool."""

    def __init__(self, training: "Training", pool: Pool, epochs_kept: int) -> None:
        self._training, self._pool, self._epochs_kept = training, pool, epochs_kept
        reports, batches = self._record(0)
        self.labels, self.whole = training.driver.apply(_start, (pool.job, training.times), (reports, batches))[0]

    def _record(self, window: int) -> tuple[PyTree, PyTree]:
        training, self._kept = self._training, dict[int, Kept]()
        epochs = range(window * self._epochs_kept, (window + 1) * self._epochs_kept)
        wanted = {int(t): k for k, t in enumerate(training.times) if k in epochs}

        def keep(time: int, reports: PyTree) -> None:
            if time in wanted:
                self._kept[wanted[time]] = training.driver.apply(_keep, np.int32(time), training.fetched(reports))[0]
            self.last = int(np.searchsorted(training.times, time))

        reports, batches = training.simulation.roll_out(self._pool, keep)
        return training.fetched(reports), batches

    def at(self, epoch: int) -> Kept:
        if epoch not in self._kept:
            self._record(epoch // self._epochs_kept)
        return self._kept[epoch]

    def stops_under(self, candidate: Candidate) -> tuple[Stops, int]:
        """With the last epoch at which a path was asked."""
        driver = self._training.driver
        stops = driver.apply(copied, None, self.whole)[0]
        for epoch in range(self.last + 1):
            stops, going = driver.apply(_try, (candidate, np.int32(epoch)), (self.at(epoch), stops))
            if not going:
                break
        return stops, epoch


class Training:
    def __init__(
        self, simulation: Simulation, job: Rollout, count: int, times: np.ndarray, keeps_epochs: bool = True
    ) -> None:
        """Follows `count` trials until the job's rule stops them. No boundary that is tried can go on for longer."""
        self.simulation, self.times, self.count, self._job = simulation, times, count, job
        self.schedule: Schedule = to_host(schedule_of(job.procedure.rule))
        model = job.procedure.model
        traits = traits_of(model)
        is_on_host = simulation.driver.is_on_host and loss_of(model).is_squared
        self.driver: Driver = NumpyDriver() if is_on_host else simulation.driver
        pools = simulation.pools(job.probed(Probe(_posteriors, at_every_epoch=keeps_epochs)), count)
        floats = (traits.floats_per_belief if job.procedure.needs_means else 2 * model.num_hypotheses) + 2
        epochs_kept = max(int(_BUDGET_SHARE * budget_floats() / floats / sum(pool.size for pool in pools)), 1)
        self.parts = list(simulation.for_each(lambda pool: TrainingPool(self, pool, epochs_kept * keeps_epochs), pools))

    def tally(self, candidate: Candidate, stops: list[Stops] | None = None) -> Tally:
        """Where the candidate stops, or at the stops given."""
        stops = stops or [part.stops_under(candidate)[0] for part in self.parts]
        return self._tallied(candidate, stops, [None] * len(stops))

    def at_the_end(self, candidate: Candidate, decisions: tuple[Array, ...] | None = None) -> Tally:
        """Where the job's rule stopped the paths: with the candidate's decisions there, or with those given."""
        given = [None] * len(self.parts) if decisions is None else self.fetched(decisions)
        return self._tallied(candidate, [part.whole for part in self.parts], given)

    def _tallied(self, candidate: Candidate, stops: list[Stops], decisions: Sequence[Array | None]) -> Tally:
        parts = zip(stops, (part.labels for part in self.parts), decisions, strict=True)
        found = (self.driver.apply(_tally, candidate, part) for part in parts)
        return functools.reduce(operator.add, (Tally(sums, (made,)) for made, sums in found))

    def fetched(self, arrays: PyTree) -> PyTree:
        """From the simulation's driver to this one."""
        return jax.device_get(arrays) if isinstance(self.driver, NumpyDriver) else arrays

    def under(self, schedule: Schedule) -> "Training":
        """From the same seed, with this schedule's policy."""
        procedure = self._job.procedure
        rule = replace(procedure.rule, schedule=rounded(schedule))
        job = self.simulation.job_for(self._job.scenario.seed, rule=rule, weights=procedure.weights)
        return Training(self.simulation, job, self.count, self.times)

    def rolled_out(self, candidate: Candidate) -> Tally:
        """For a candidate whose policy takes other paths than those kept. They are drawn from the same seed."""
        sums = candidate.rolled_out(self.simulation, self._job.scenario.seed, self.count).sums
        time = sums["spent"] / float(candidate.rule.schedule.policy.unit)
        return Tally(sums | {"time": time, "late_risk": np.nan * time})


def _start(shared: tuple[Rollout, Array], arrays: tuple[PyTree, Batch]) -> tuple[tuple[Labels, Stops], None]:
    (job, times), ((posteriors, time, spending), batch) = shared, arrays
    labels, xp = job.scenario.labels(batch, len(time)), namespace(time)
    return (
        labels,
        Kept(posteriors, None, spending).stops_at(
            xp.where(labels.is_wanted, xp.searchsorted(times, time), -1).astype(np.int32)
        ),
    ), None


def _keep(time: Array, reports: PyTree) -> tuple[Kept, None]:
    posteriors, times, spending = reports
    if namespace(reports) is not np:
        return copied(None, Kept(posteriors, None, spending))
    numbers = np.flatnonzero(times == time)
    return jax.tree.map(lambda x: x.take(numbers, -1), Kept(posteriors, None, spending))._replace(numbers=numbers), None


def copied(_: None, arrays: PyTree) -> tuple[PyTree, None]:
    return jax.tree.map(lambda x: x.copy(), arrays), None


def _try(shared: tuple[Candidate, Array], arrays: tuple[Kept, Stops]) -> tuple[Stops, Array]:
    (candidate, epoch), (kept, stops) = shared, arrays
    kept = kept.narrowed(stops.epoch, epoch)
    ends, last = candidate.rule.stops(epoch, candidate.judged(kept.posteriors)[1]), kept.of(stops.epoch)
    going = namespace(ends).count_nonzero(~ends & (last > epoch + 1))
    return kept.put(stops, ends & (last > epoch), kept.stops_at(epoch)), going


def _tally(candidate: Candidate, arrays: tuple[Stops, Labels, Array | None]) -> tuple[Array, PyTree]:
    (epoch, posteriors, spent), labels, decision = arrays
    count, time = len(candidate.weights.a), namespace(epoch).asarray(candidate.rule.times)[epoch]
    optimal = judge(posteriors, candidate.weights, candidate.pinned, candidate.form)
    report = by_posterior(posteriors, optimal, time if spent is None else spent)
    report.figures["late_risk"] = optimal.risk(candidate.weights) * (time >= candidate.horizon)
    report = report if decision is None else report._replace(decision=decision)
    return report.decision, sums_of(report, labels, (num_groups(count), count, count))
