"""Successes in trials and events in an exposure. The sum of the readings and the sum of H are sufficient."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, namespace, padded, real_dtype, to_device, to_host, trailing
from sjde_jax._core.derivatives import refusing_derivatives
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.gamma import stirling_rest
from sjde_jax._core.linalg import log_sum_exp
from sjde_jax._core.pytree import assign, pytree, replace
from sjde_jax._core.types import Array, ArrayLike, Distribution, Gains, Index, Key, Scalar
from sjde_jax.models.base import Model, Statistics, Traits, as_fixed_estimates, check_hypothesis_count
from sjde_jax.models.belief import Evidence, Moments, Pinned, Posterior
from sjde_jax.models.counts import drawing
from sjde_jax.models.counts.filtering import CountFilter, CountScore, CountSimulator
from sjde_jax.models.counts.forecast import CountForecaster
from sjde_jax.models.counts.formulas import deviance, log_peak, total_deviance
from sjde_jax.models.counts.priors import Mixture, as_mixture
from sjde_jax.models.counts.sources import CountSource, CountSum, RevealedSource
from sjde_jax.models.history import Information

_ABSENT = -1e30  # the log weight of a component that only pads a mixture
_MOST_NODES = 2**12
_WHOLE_TRIALS = "A number of trials is whole, so nothing has a gradient in it. Compare two numbers instead."


@pytree
class CountStatistics:
    """The statistics of a count model: the steps `time`, the sum of y `total`, and the sum of H `information`."""

    time: Array
    total: Array
    information: Array


CountPrior: TypeAlias = float | Distribution | Sequence[str | ArrayLike]  # the last is such as ["beta", 2, 3]


@pytree
class CountModel(Model):
    """Each prior is a mixture, of one component unless it is taken by quadrature. Inside, information is [1]."""

    means: Array
    concentrations: Array
    log_weights: Array
    _pinned: Pinned | None
    _most_exposure: Array  # [J]
    _conjugate: ClassVar[str]
    _has_trials: ClassVar[bool]
    __needs_jax__ = False
    num_params = 1

    def __init__(
        self,
        priors: Sequence[CountPrior],
        fixed_estimates: Mapping[int, ArrayLike] | None = None,
        *,
        num_nodes: int = 512,
    ) -> None:
        priors = list(priors) if getattr(priors, "ndim", 0) else priors
        checks.as_instance("priors", priors, list | tuple, "a list with one prior per hypothesis")  # type: ignore[arg-type]
        check_hypothesis_count("priors", len(priors))
        num_nodes = checks.as_count("num_nodes", num_nodes, least=8, most=_MOST_NODES)
        mixtures = [as_mixture(f"priors[{j}]", prior, self._conjugate, num_nodes) for j, prior in enumerate(priors)]
        xp, size = checks.namespace(mixtures), max(len(mixture.means) for mixture in mixtures)
        fields = {
            "means": xp.stack(
                [mixture.means[np.minimum(np.arange(size), len(mixture.means) - 1)] for mixture in mixtures]
            ),
            "concentrations": xp.stack([padded(mixture.concentrations, size) for mixture in mixtures]),
            "log_weights": xp.stack([padded(mixture.log_weights, size, _ABSENT) for mixture in mixtures]),
            "_pinned": as_fixed_estimates(fixed_estimates, len(priors), 1),
            "_most_exposure": np.array([min(mixture.most_exposure, -_ABSENT) for mixture in mixtures]),
        }
        assign(self, **to_device(fields))

    @property
    def num_hypotheses(self) -> int:
        return self.means.shape[-2]

    @property
    def _mixtures(self) -> list[Mixture]:
        rows = zip(self.means, self.concentrations, self.log_weights, strict=True)
        return [Mixture(*(x[row[2] > _ABSENT / 2] for x in row)) for row in rows]

    @property
    def _traits(self) -> Traits:
        return Traits(
            work_per_draw=2**6 * self.num_hypotheses * (self.num_hypotheses + self.means.shape[-1] * 2**6),
            floats_per_belief=3 * self.num_hypotheses,
            has_exact_posteriors=True,
            has_cheap_draws=True,
            runs_in_numpy=True,
            keeps_steps=False,
            has_floor=True,
            is_smooth_in_H=not self._has_trials,
        )

    # The likelihood

    @abc.abstractmethod
    def _outcomes(self, total: Array, exposure: Array, x: Array) -> list[tuple[Array, Array]]:
        """The count and the rate of each kind of outcome."""

    def _log_peak(self, total: Array, exposure: Array) -> Array:
        """The log probability of a sum, at the x that suits it best."""
        return log_peak(total) + (log_peak(exposure - total) - log_peak(exposure) if self._has_trials else 0)

    def _log_probability(self, total: Array, exposure: Array, x: Array) -> Array:
        return self._log_peak(total, exposure) - total_deviance(self._outcomes(total, exposure, x), exposure)

    def _moments(self, total: Array, exposure: Array) -> Moments:
        """Of sums with any axes. The evidence is over that at `_log_peak`, by Bayes's rule at the posterior mean."""
        xp, axes = namespace(self, total, exposure), max(total.ndim, exposure.ndim)
        means, strength, logs = (trailing(x.T, axes) for x in (self.means, self.concentrations, self.log_weights))
        is_known, strength = strength == 0, xp.where(strength == 0, 1, strength)
        may_move = not (xp is np and is_known.all())
        pull, rates = xp.where(is_known, 0, 1 / (strength + exposure)), []
        for count, prior in self._outcomes(total, exposure, means):
            rates.append(prior + (count - exposure * prior) * pull)
            logs = logs - deviance(count, exposure * rates[-1])
            if may_move:
                shape = xp.where(is_known, 1, strength * prior)
                of_prior = stirling_rest(shape + count) - stirling_rest(shape) - deviance(shape, strength * rates[-1])
                logs = logs + xp.where(is_known, 0, of_prior)
        variances = rates[0] * pull
        if self._has_trials and may_move:
            logs = logs - xp.where(is_known, 0, stirling_rest(strength + exposure) - stirling_rest(strength))
            variances = variances * rates[1] / (1 + pull)
        if len(logs) == 1:
            return Moments(logs[0], rates[0][0][:, None], variances[0])
        log_evidence = log_sum_exp(logs)
        shares, shifts = xp.exp(logs - log_evidence), rates[0] - means[0]  # exact for a known value
        shift = (shares * shifts).sum(0)
        return Moments(log_evidence, (means[0] + shift)[:, None], (shares * (variances + (shifts - shift) ** 2)).sum(0))

    # Checking arguments

    def _is_possible(self, ys: Array, Hs: Array) -> Array:
        return (ys >= 0) & (ys % 1 == 0) & (ys <= Hs if self._has_trials else (Hs > 0) | (ys == 0))

    def _check_H(self, name: str, H: Any, steps: int | None = None) -> Any:
        lead = () if steps is None else (steps,)
        H = np.ones(lead) if H is None else checks.non_negative(name, checks.as_numbers(name, H))
        H = H.reshape(lead) if H.shape[: len(lead)] == lead and H.size == np.prod(lead) else H
        H = checks.as_floats(checks.with_shape(name, H, lead, "one number for each step"))
        if not self._has_trials:
            return H
        if is_concrete(H) and np.any(H % 1 != 0):
            raise InputError(f"{name} holds {H[H % 1 != 0].flat[0]:g}, but counts trials. Give whole numbers.")
        return H if is_concrete(H) else refusing_derivatives(_WHOLE_TRIALS, H, ())

    def _is_stacked(self, design: Array) -> bool:
        return design.ndim > 0

    def _check_readings(self, name: str, ys: Array, Hs: Array) -> None:
        if not is_concrete(ys, Hs):
            return
        ys, Hs = np.broadcast_arrays(ys, Hs)
        for index in map(tuple, np.argwhere(~np.isnan(ys) & ~self._is_possible(ys, Hs)).tolist()):
            y, H = ys[index], Hs[index]
            if y < 0 or y % 1:
                problem = "is not a count. Give whole numbers from 0 on, and NaN for a missing reading"
            else:
                problem = (
                    f"cannot happen in {H:g} trial{'s' * int(H != 1)}"
                    if self._has_trials
                    else "cannot happen with no exposure"
                )
                problem += ". Give that step's own H"
            raise InputError(f"{name}{list(index) if index else ''} = {y:g} {problem}.")

    def _check_step(self, y: ArrayLike, H: ArrayLike | None) -> tuple[Any, Any]:
        y = checks.as_numbers("y", y, allow_nan=True)
        y = checks.as_floats(checks.with_shape("y", y.reshape(()) if y.size == 1 else y, (), "one count"))
        self._check_readings("y", y, H := self._check_H("H", _blank_where_missing(H, y)))
        return y, H

    def _check_series(self, ys: ArrayLike, Hs: ArrayLike | None) -> tuple[Any, Any]:
        ys = checks.as_numbers("ys", ys, allow_nan=True)
        if not ys.ndim or ys.size != len(ys):
            raise InputError(f"ys has shape {ys.shape}, but needs shape (T,): give one count for each step.")
        ys = checks.as_floats(ys.reshape(-1))
        Hs = _blank_where_missing(Hs, ys)
        Hs = checks.namespace(Hs).broadcast_to(Hs.reshape(()), ys.shape) if Hs is not None and Hs.size == 1 else Hs
        self._check_readings("ys", ys, Hs := self._check_H("Hs", Hs, len(ys)))
        return ys, Hs

    def _check_information(self, information: ArrayLike) -> Any:
        return self._check_H("information", checks.as_scalar("information (the sum of H)", information))

    def _check_stats(self, stats: Statistics) -> Any:
        return checks.as_instance("stats", stats, CountStatistics, "statistics that start from this model's init()")

    def _with_room(self, stats: Statistics, H: Gains) -> Any:
        return stats

    def _needs_double(self, ys: np.ndarray) -> bool:
        return bool(np.nansum(ys, 0).max(initial=0) * np.finfo(np.float32).eps > 1)

    def _review(self, stats: CountStatistics) -> None:
        self._review_exposure(stats.information)

    def _review_exposure(self, exposure: Array) -> None:
        if is_concrete(self, exposure) and np.max(exposure) > (limits := np.asarray(self._most_exposure)).min():
            warn(
                f"The nodes of priors[{limits.argmin()}] resolve its posterior only up to a sum of H of "
                f"{limits.min():,.0f}, and this is {np.max(exposure):,.0f}. Raise num_nodes, lower max_time, or use a "
                f"{self._conjugate} prior, which is exact."
            )

    # Statistics and information

    def init(self, *H: ArrayLike | None) -> CountStatistics:
        """The statistics of no data."""
        return self._start(None, 0)

    def _start(self, H: Any, capacity: int) -> CountStatistics:
        return CountStatistics(np.zeros((), np.int32), np.zeros(()), np.zeros(()))

    def _update(self, stats: CountStatistics, y: Array, H: Gains) -> CountStatistics:
        return jax.tree.map(lambda old, new: old + new, stats, self._gather(y[None], H[None], 1))

    def _gather(self, ys: Any, Hs: Gains, count: Scalar, room: int = 1) -> CountStatistics:
        xp = checks.namespace((ys, Hs, count))
        ys, Hs, count = map(xp.asarray, (ys, Hs, count))
        is_kept = (xp.arange(len(ys)) < count) & ~xp.isnan(ys)
        total = xp.where(is_kept, xp.where(self._is_possible(ys, Hs), ys, np.nan), 0).sum()
        return CountStatistics(count.astype(np.int32), xp.asarray(total), xp.asarray(xp.where(is_kept, Hs, 0).sum()))

    def information(self, Hs: ArrayLike | None) -> Array:
        """What `optimal_cost` needs to know of the steps H_1..H_t, which is their sum."""
        Hs = checks.as_numbers("Hs", Hs).reshape(-1)
        return to_device(self._check_H("Hs", Hs, len(Hs)).sum())

    def _prepared(self, information: Information) -> Array:
        return information[..., None]

    def _information(self, Hs: Gains, count: Scalar) -> Array:
        xp = namespace(Hs, count)
        return xp.where(xp.arange(Hs.shape[-1]) < xp.asarray(count)[..., None], Hs, 0).sum(-1, keepdims=True)

    def _repeated_information(self, H: Gains, count: Scalar, most: int) -> Array:
        return namespace(H, count).asarray(H * count)[..., None]

    def _information_in(self, stats: CountStatistics) -> Array:
        return stats.information[..., None]

    # Posteriors and draws

    def _evidence(self, stats: CountStatistics) -> Evidence:
        return Evidence(self._moments(stats.total, stats.information), self._pinned, self._origin)

    def _posterior(self, stats: CountStatistics) -> Posterior:
        log_evidence, means, mmse = self._evidence(stats).posteriors
        return Posterior(means, mmse[:, None, None], mmse, log_evidence)

    def infer(self, ys: jax.Array, Hs: Gains, seen: jax.Array) -> Posterior:
        return self.posterior(self.statistics(jnp.where(seen, ys.reshape(-1), jnp.nan), Hs))

    def _source(self, information: Information, means: bool = True) -> CountSource:
        self._review_exposure(information)
        return CountSource.of(self, information[..., 0])

    def _limit_source(self, information: Information | None) -> RevealedSource:
        return RevealedSource(self)

    def _filter(self, max_time: int, tracks_information: bool, watches: bool) -> CountFilter:
        return CountFilter(self, watches)

    def _simulator(self, filter: Any, most_steps: int) -> CountSimulator:
        return CountSimulator(filter, most_steps > 1)

    @property
    def _normalised(self) -> "CountModel":
        """The same model, whose gradient in the log weights keeps each prior's mass at 1."""
        if is_concrete(self.log_weights):
            return self
        return replace(self, log_weights=jax.nn.log_softmax(jnp.asarray(self.log_weights)))

    def _score(self) -> CountScore:
        return CountScore(self._normalised)

    def _forecaster(self, options: np.ndarray) -> CountForecaster:
        return CountForecaster(options, 4 * self.num_hypotheses * len(options), self._has_trials)

    def _sum_law(self) -> CountSum:
        return CountSum(self._normalised)

    def _prior_centres(self) -> np.ndarray:
        return (np.exp(to_host(self.log_weights)) * to_host(self.means)).sum(1, keepdims=True)

    def _error_loss(self) -> float:
        return float(np.ptp(self._prior_centres()) ** 2)

    def _check_parameters(self, name: str, xs: np.ndarray) -> None:
        for x in xs.flat:
            as_mixture(name, x, self._conjugate, 0)

    def _reading(self, H: Gains) -> Any:
        return jax.ShapeDtypeStruct((), real_dtype())

    def sample_prior(self, key: Key, hypothesis: Index) -> jax.Array:
        normals = jax.random.normal(key, (drawing.NORMALS_PER_X, 1))
        return jnp.asarray(drawing.from_prior(self, hypothesis, normals))

    def sample_reading(self, key: Key, hypothesis: Index, x: jax.Array, H: Gains) -> jax.Array:
        H = jnp.asarray(self._check_H("H", H))
        return jnp.asarray(drawing.counts(self, H, jnp.asarray(x)[0], jax.random.normal(key)))

    def _sample_statistics(self, key: Key, hypothesis: Array, information: Information) -> tuple[Array, Any]:
        x_key, key = jax.random.split(key)
        x = self.sample_prior(x_key, hypothesis)
        total = self.sample_reading(key, hypothesis, x, information[0])
        return x, CountStatistics(np.zeros((), np.int32), total, information[0])

    def _fingerprint(self) -> Any:
        return [self.means, self.concentrations, self.log_weights, self._pinned]


def _blank_where_missing(H: ArrayLike | None, ys: Array) -> Any:
    """Recordings often leave H empty beside a missing reading."""
    if H is None:
        return None
    H = checks.as_numbers("H", H, allow_nan=True)
    xp = checks.namespace((H, ys))
    return (
        xp.where(xp.isnan(ys) & xp.isnan(H.reshape(ys.shape)), 0, H.reshape(ys.shape))
        if H.size == ys.size == np.prod(H.shape[:1])
        else H
    )


@pytree
class Binomial(CountModel):
    """y_t successes in H_t trials, each with the chance x. H is 1 unless given, and the information is the sum of H.

    Args:
        priors: one per hypothesis: a number; a NumPyro distribution; or, without NumPyro, ["beta", a, b] or
            ["points", values, weights]. These and NumPyro's Beta are exact, and others are taken by quadrature.
        fixed_estimates: {j: x} reports x whenever H_j is decided.
        num_nodes: of that quadrature. A warning says when they are too few for the data.

    Attributes:
        means, concentrations, log_weights: [J, K], the components of each prior. The concentration is a + b, or 0 for
            a known value. K is 1 unless a prior has several points.

    Raises:
        InputError: if a prior reaches outside 0 to 1. Readings raise it if they are not whole numbers from 0 to H.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.Binomial([0.5, ["beta", 14, 6]])
        >>> print(f"{model.posterior(model.statistics([7, 9], 10)).means[1, 0]:.2f}")
        0.75
    """

    _conjugate, _has_trials = "beta", True
    __init__ = CountModel.__init__

    def _outcomes(self, total: Array, exposure: Array, x: Array) -> list[tuple[Array, Array]]:
        return [(total, x), (exposure - total, 1 - x)]


@pytree
class Poisson(CountModel):
    """y_t events in an exposure of H_t, at the rate x. H is 1 unless given, and the information is the sum of H.

    The arguments and attributes are those of `Binomial`, with ["gamma", shape, rate] and NumPyro's Gamma as the exact
    priors. The concentration is that rate.

    Raises:
        InputError: if a prior reaches below 0. Readings raise it if they are negative or not whole numbers.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.Poisson([1.0, ["gamma", 6, 2]])
        >>> print(f"{model.posterior(model.statistics([4, 6], 1.0)).means[1, 0]:.2f}")
        4.00
    """

    _conjugate, _has_trials = "gamma", False
    __init__ = CountModel.__init__

    def _outcomes(self, total: Array, exposure: Array, x: Array) -> list[tuple[Array, Array]]:
        return [(total, x)]
