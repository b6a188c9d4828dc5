"""Spectrum sensing and channel estimation for cognitive radio: Section IV of the paper.

K secondary users listen to the pilots of two primary users. x = [x_11..x_1K, x_21..x_2K] holds the channels between
them. H_0 is an idle band, x = 0; H_1 is a busy one.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded, stacked
from sjde_jax._core.display import with_error
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import abs_squared
from sjde_jax._core.pytree import pytree
from sjde_jax._core.types import Array, ArrayLike, DesignLike, Key
from sjde_jax.cost.operating_point import UNSEEN, mean_and_stderr
from sjde_jax.cost.table import CostTable, build_table
from sjde_jax.decision.decide import decide
from sjde_jax.decision.weights import Weights
from sjde_jax.models.gaussian.independent import IndependentGaussian
from sjde_jax.models.posteriors import Posterior
from sjde_jax.models.statistics import Statistics
from sjde_jax.sequential.belief import Belief, inference_in
from sjde_jax.sequential.reports import count_by_truth, true_x
from sjde_jax.sequential.rollout import Probe, Standing
from sjde_jax.sequential.rules.sjde import SJDE
from sjde_jax.sequential.simulation import StudyArguments, run_study
from sjde_jax.sequential.step import Procedure, ask
from sjde_jax.sequential.study import Study
from sjde_jax.sequential.tally import Report, Tally

__all__ = [
    "Access",
    "AccessStudy",
    "access",
    "model",
    "pilot_gains",
    "random_pilots",
    "simulate",
    "table",
    "transmit_powers",
    "weights",
]

MAX_USERS = 10_000


def model(
    num_users: int,
    channel_mean: ArrayLike = 0.0,
    channel_var: ArrayLike = 1.0,
    noise_var: ArrayLike = 1.0,
    *,
    is_complex: bool | None = None,
) -> IndependentGaussian:
    """Corollary 2's model: the estimate is 0 when the band is judged idle.

    `channel_mean` and `channel_var` are scalars or [2, K]. `is_complex` gives circular complex channels and noise.

    Raises:
        InputError: if a mean or a variance is neither a scalar nor [2, K], or a variance is negative.

    Examples:
        >>> import sjde_jax as sj
        >>> radio = sj.radio.model(num_users=2, channel_mean=0.5)
        >>> print(radio.num_params)
        4
    """
    users = checks.as_count("num_users", num_users, most=MAX_USERS)

    def per_channel(name: str, value: Any) -> Array:
        array = checks.as_numbers(name, value, allow_complex=name == "channel_mean")
        xp = checks.namespace(array)
        array = xp.full((2, users), array) if array.ndim == 0 else array
        busy = checks.with_shape(name, array, (2, users), "a scalar, or one row per primary user").reshape(-1)
        return xp.stack([xp.zeros_like(busy), busy])

    variances = checks.non_negative("channel_var", per_channel("channel_var", channel_var))
    return IndependentGaussian(
        per_channel("channel_mean", channel_mean), variances, noise_var, {0: 0.0}, is_complex=is_complex
    )


def weights(false_alarm: ArrayLike = 0.5, miss: ArrayLike = 0.5, channel_error: ArrayLike = 0.5) -> Weights:
    """The paper's a_0, a_1 and b_1. The channel error counts whenever the band is busy, even after a miss.

    Raises:
        InputError: if a weight is negative.

    Examples:
        >>> import sjde_jax as sj
        >>> print(sj.radio.weights(false_alarm=1.0).a)
        [1.  0.5]
    """
    return Weights([false_alarm, miss], [[0, 0], [channel_error, channel_error]])


def _users(radio: IndependentGaussian) -> int:
    checks.as_instance("radio", radio, IndependentGaussian, "a model from sj.radio.model")
    if radio.num_params % 2 or radio.num_hypotheses != 2:
        raise InputError("radio must have two hypotheses and two channels per user. Build it with sj.radio.model.")
    return radio.num_params // 2


def pilot_gains(radio: IndependentGaussian, pilots: Annotated[ArrayLike, "... 2"]) -> Array:
    """H from the two pilots: [..., 2] -> [..., 2 K].

    Raises:
        InputError: unless the last axis of `pilots` has length 2.

    Examples:
        >>> import sjde_jax as sj
        >>> radio = sj.radio.model(num_users=2, channel_mean=0.5)
        >>> print(sj.radio.pilot_gains(radio, [1.0, 2.0]))
        [1. 1. 2. 2.]
    """
    pilots = checks.as_numbers("pilots", pilots, allow_complex=True)
    checks.with_shape("pilots", pilots, (*pilots.shape[:-1], 2), "one pilot per primary user")
    return checks.namespace(pilots).repeat(pilots, _users(radio), axis=-1)


def random_pilots(radio: IndependentGaussian, power: ArrayLike = 1.0) -> Callable[[Key, int], Array]:
    """A design of independent Gaussian pilots, complex for a complex model. `power` is a scalar or [2].

    Raises:
        InputError: if `power` is negative, or has another shape.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> radio = sj.radio.model(num_users=2, channel_mean=0.5)
        >>> print(sj.radio.random_pilots(radio)(jax.random.key(0), 5).shape)
        (5, 4)
    """
    power = checks.non_negative("power", checks.as_numbers("power", power))
    power = power if power.ndim == 0 else checks.with_shape("power", power, (2,), "one per primary user, or a scalar")
    amplitude = rounded(checks.as_floats(np.sqrt(power).reshape(1, -1), radio.is_complex))
    return lambda key, num_steps: pilot_gains(
        radio, amplitude * jax.random.normal(key, (num_steps, 2), amplitude.dtype)
    )


def table(
    key: Key, radio: IndependentGaussian, weights: Weights, max_energy: float, points: int = 48, **options: Any
) -> CostTable:
    """The offline table over the two pilots' energies, 0 to `max_energy`. `options` go to `build_table`.

    Raises:
        InputError: if the model is no radio, or `max_energy` is not positive.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> radio = sj.radio.model(num_users=2, channel_mean=0.5)
        >>> table = sj.radio.table(jax.random.key(0), radio, sj.radio.weights(), 20, points=3, num_draws=2**10)
        >>> print(table.values.shape)
        (3, 3)
    """
    top = float(checks.positive("max_energy", checks.as_scalar("max_energy", max_energy)))
    axis = top * np.linspace(0, 1, checks.as_count("points", points, least=2, most=2**11)) ** 2  # C bends most near 0
    return build_table(key, radio, weights, [axis, axis], tied=np.repeat([0, 1], _users(radio)), **options)


def transmit_powers(
    channels: Annotated[ArrayLike, "2K"], max_power: ArrayLike, interference_limits: ArrayLike
) -> Array:
    """P_k = min(P_max, I_1 / |x_1k|², I_2 / |x_2k|²) for each user, from channels [2 K].

    Raises:
        InputError: if the number of channels is odd, or a power or a limit is not positive.

    Examples:
        >>> import sjde_jax as sj
        >>> print(sj.radio.transmit_powers([1.0, 0.25, 0.5, 0.5], max_power=10, interference_limits=1))
        [1. 4.]
    """
    channels = checks.as_numbers("channels", channels, allow_complex=True)
    checks.with_shape("channels", channels, (2 * max(channels.size // 2, 1),), "x_11..x_1K, then x_21..x_2K")
    return _Limits.of(max_power, interference_limits, None).powers(jnp.asarray(channels))


class Access(NamedTuple):
    """Whether the primary users were `detected`, which secondary `user` transmits, and with what `power`.

    Examples:
        >>> import numpy as np, sjde_jax as sj
        >>> radio = sj.radio.model(num_users=2, channel_mean=0.5)
        >>> Hs = sj.radio.pilot_gains(radio, np.ones((20, 2)))
        >>> stats = radio.statistics(Hs * np.array([[1.5, 0.4, -1.0, 0.3]]), Hs)
        >>> chosen = sj.radio.access(radio, sj.radio.weights(), stats, max_power=10, interference_limits=0.1)
        >>> print(f"{chosen.power:.2f}")
        0.61
    """

    detected: jax.Array
    user: jax.Array
    power: jax.Array


class _Limits(NamedTuple):
    max_power: jax.Array
    interference: jax.Array  # [2, 1]
    outage: jax.Array | None

    @classmethod
    def of(cls, max_power: Any, limits: Any, outage: Any) -> "_Limits":
        limits = checks.positive("interference_limits", checks.as_numbers("interference_limits", limits))
        if limits.ndim:
            checks.with_shape("interference_limits", limits, (2,), "one per primary user, or a scalar")
        if outage is not None and checks.is_concrete(outage) and not 0 < checks.as_scalar("outage", outage) < 1:
            raise InputError(f"outage = {outage} is not a probability. Use a number between 0 and 1, or None.")
        return cls(
            checks.as_floats(checks.positive("max_power", checks.as_scalar("max_power", max_power))),
            checks.namespace(limits).broadcast_to(checks.as_floats(limits), (2,))[:, None],
            None if outage is None else checks.as_floats(outage),
        )

    def powers(self, channels: jax.Array) -> jax.Array:
        return jnp.minimum(self.max_power, (self.interference / abs_squared(channels).reshape(2, -1)).min(0))

    def access(self, posterior: Any, decision: jax.Array, estimate: jax.Array) -> Access:
        channels = estimate
        if self.outage is not None:
            # Each of the two channels exceeds |mean| + radius with at most half the allowed probability.
            radius = jnp.sqrt(-jnp.log(self.outage / 2)) if jnp.iscomplexobj(estimate) else -ndtri(self.outage / 4)
            channels = jnp.abs(posterior.means[1]) + radius * jnp.sqrt(posterior.covs[1])
        powers = jnp.where(decision == 0, self.max_power, self.powers(channels))
        return Access(decision == 1, jnp.argmax(powers), powers.max())


def access(
    radio: IndependentGaussian,
    weights: Weights,
    stats: Statistics,
    max_power: ArrayLike,
    interference_limits: ArrayLike,
    outage: ArrayLike | None = None,
) -> Access:
    """Who transmits after sensing: user 0 at full power in an idle band, else the user allowed the most power.

    The paper's rule puts the channel estimates into `transmit_powers`, and breaks a limit about half the time that
    one binds. With `outage`, the posterior is used to keep that probability below it, given a detection.

    Raises:
        InputError: if the model is no radio, or a power, a limit or `outage` is out of range.

    Examples:
        >>> import numpy as np, sjde_jax as sj
        >>> radio = sj.radio.model(num_users=2, channel_mean=0.5)
        >>> Hs = sj.radio.pilot_gains(radio, np.ones((20, 2)))
        >>> stats = radio.statistics(Hs * np.array([[1.5, 0.4, -1.0, 0.3]]), Hs)
        >>> chosen = sj.radio.access(radio, sj.radio.weights(), stats, max_power=10, interference_limits=0.1)
        >>> print(chosen.detected, chosen.user)
        True 1
    """
    _users(radio)
    outcome = decide(radio, weights, stats)
    return _Limits.of(max_power, interference_limits, outage).access(
        radio.posterior(stats), jnp.asarray(outcome.decision), jnp.asarray(outcome.estimate)
    )


@pytree
class AccessStudy(Study):
    """A `Study` of sensing, with what follows while the primary users are active. Each field has a `_stderr`.

    Attributes:
        interference_prob: how often a true interference limit is broken, misses included.
        interference_prob_if_detected: the same, given a detection.
        mean_power_if_detected: the mean transmit power, given a detection.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> radio = sj.radio.model(num_users=2, channel_mean=0.5)
        >>> key, weights, H = jax.random.key(0), sj.radio.weights(), np.ones(4)
        >>> study = sj.radio.simulate(key, radio, weights, 0.3, H, 10, 0.1, outage=0.05, num_trials=500, max_time=30)
        >>> print(0 < study.mean_power_if_detected < 10)
        True
    """

    interference_prob: np.ndarray
    interference_prob_stderr: np.ndarray
    interference_prob_if_detected: np.ndarray
    interference_prob_if_detected_stderr: np.ndarray
    mean_power_if_detected: np.ndarray
    mean_power_if_detected_stderr: np.ndarray

    def _tables(self, labels: Any = None) -> list[list[list[str]]]:
        names = ["interference_prob", "interference_prob_if_detected", "mean_power_if_detected"]
        return [*super()._tables(labels), [names, [with_error(self, name) for name in names]]]


@pytree
class _SenseThenTransmit(SJDE):
    limits: Any = None


def _with_access(procedure: Procedure, ending: Standing) -> Report:
    limits, report = cast(_SenseThenTransmit, procedure.rule).limits, count_by_truth(procedure, ending)

    def figures(x: Array, belief: Belief) -> dict[str, Array]:
        variances = inference_in(belief).filter_state.of_design.variances
        posterior = Posterior(belief.means, variances, belief.mmse, belief.log_evidence)
        chosen = limits.access(posterior, belief.decision, belief.estimate)
        return {"power": chosen.power, "interference": chosen.power > limits.powers(jnp.asarray(x))[chosen.user]}

    return report._replace(figures=report.figures | ask(figures, ending.belief, true_x(ending)))


def simulate(
    key: Key,
    radio: IndependentGaussian,
    weights: Weights,
    alpha: ArrayLike,
    design: DesignLike,
    max_power: float,
    interference_limits: ArrayLike,
    outage: float | None = None,
    *,
    num_trials: int = 10_000,
    max_time: int = 1000,
    table: CostTable | None = None,
    progress: bool = True,
) -> AccessStudy:
    """`sj.simulate`, followed in each trial by `access`, which is judged against the true channels.

    Raises:
        BelowFloorError: if no amount of data brings the cost down to alpha.
        InputError: as for `access` and `sj.simulate`.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> radio = sj.radio.model(num_users=2, channel_mean=0.5)
        >>> key, weights, H = jax.random.key(0), sj.radio.weights(), np.ones(4)
        >>> study = sj.radio.simulate(key, radio, weights, 0.3, H, 10, 0.1, outage=0.05, num_trials=500, max_time=30)
        >>> print(study.interference_prob_if_detected < 0.1)
        True
    """
    _users(radio)
    rule = _SenseThenTransmit(table=table, limits=_Limits.of(max_power, interference_limits, outage))
    study, tallies = run_study(
        StudyArguments(
            key, radio, weights, alpha, design, num_trials, max_time, rule, progress=progress, probe=Probe(_with_access)
        )
    )
    fields = stacked([_access_fields(tally) for tally in tallies])
    return AccessStudy(**vars(study), **{name: x.reshape(study.cost.shape) for name, x in fields.items()})


def _access_fields(tally: Tally) -> dict[str, np.ndarray]:
    busy, fields = 1, dict[str, np.ndarray]()
    trials, detected = tally.counts[busy], tally.counts[busy] * tally.replicates("mass")[:, busy, busy].mean()
    for name, replicates, least_stderr in (
        ("interference_prob", tally.replicates("interference")[:, busy].sum(-1), UNSEEN / trials),
        (
            "interference_prob_if_detected",
            tally.replicates("interference", busy)[:, busy, busy],
            UNSEEN / max(detected, 1),
        ),
        ("mean_power_if_detected", tally.replicates("power", busy)[:, busy, busy], 0),
    ):
        mean, stderr = mean_and_stderr(replicates)
        fields |= {name: mean, f"{name}_stderr": np.maximum(stderr, least_stderr)}
    return fields
