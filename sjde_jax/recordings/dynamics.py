"""Autoregressive noise and a rate of drift, by maximum likelihood. The search starts from the fit that has neither."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sjde_jax._core.arrays import double_precision, to_host
from sjde_jax._core.compiling import compiled
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.linalg import abs_squared, adjoint, matmul, psd_root
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.autoregression import from_partial_correlations
from sjde_jax.models.dynamic.likelihood import log_likelihoods
from sjde_jax.models.dynamic.model import CorrelatedNoise, Drifting
from sjde_jax.models.gaussian.linear import LinearGaussian
from sjde_jax.recordings.estimating import Options, shrunk
from sjde_jax.recordings.labelled import Labelled

_MOST_FLOATS = 2**28  # of the filter's states, which the gradient keeps for every step
_MOST_STEPS = 500  # of the search
_FIRST_RATE = 2.0  # before `_inside_the_unit_circle`, which makes it 0.89
_FIRST_SPREAD = 0.1  # added to each covariance, in the search's units, since a root of zero is a stationary point
_EDGE = 1 - 1e-6  # which float32 still holds apart from 1


def fitted_dynamics(still: LinearGaussian, trials: Labelled, options: Options) -> Drifting | CorrelatedNoise:
    from scipy import optimize

    still, (ys, Hs, observed) = to_host(still), _with_trials_last(trials)
    count, size = still.means.shape
    state, designs = size + options.ar * ys.shape[1], max(Hs.shape[-1], observed.shape[-1])
    if len(ys) * count * state * (ys.shape[-1] + 2 * state * designs) > _MOST_FLOATS:
        raise InputError(
            f"These trials are too large for a fit of dynamics: the filter has {state} states, for {len(ys):,} steps. "
            "Use fewer channels or trials, or a lower order."
        )
    units = _units(still, trials, options.diagonal)
    first, unravel = _first_guess(still, units, options)
    is_own = (np.arange(count)[:, None] == trials.labels) & trials.within.T[:, None]
    data = still, units, ys, Hs, observed, is_own / np.count_nonzero(~np.isnan(trials.ys))

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _misfit_and_gradient(unravel(vector), data, is_diagonal=options.diagonal)
        return float(value), np.asarray(ravel_pytree(gradient)[0])

    with double_precision(True):
        data = jax.device_put(data)
        found = optimize.minimize(
            objective, first, jac=True, method="L-BFGS-B", options={"maxiter": _MOST_STEPS, "ftol": 1e-12}
        )
        best = to_host(unravel(found.x))
    if not np.isfinite(found.fun):
        raise InputError("The likelihood of these trials is not finite under any dynamics. Check their units.")
    if found.nit >= _MOST_STEPS:
        warn("The fit of the dynamics has not settled. Record more trials, or fit a lower order.")
    means, covs, noise_var = _moved(still, units, best, options.diagonal)
    model = LinearGaussian(means, shrunk(covs, np.bincount(trials.labels), options.diagonal), noise_var)
    return _wrapped(model, best)


def _with_trials_last(trials: Labelled) -> tuple[Array, Array, Array]:
    """The readings, H, and which readings are there. Complete trials share the last."""
    observed = np.ones((1, *trials.ys.shape[1:]), bool) if trials.is_complete else ~np.isnan(trials.ys)
    ys, Hs, observed = (np.moveaxis(x, 0, -1) for x in (np.nan_to_num(trials.ys), trials.Hs, observed))
    return ys, Hs, observed


def _units(still: LinearGaussian, trials: Labelled, is_diagonal: bool) -> np.ndarray:
    """[N, N], in which the search measures x: a root of its spread, plus the error of one trial's estimate."""
    rows = (trials.some([trials.lengths.argmax()]).Hs[0] / np.sqrt(still.noise_var).reshape(-1, 1)).reshape(
        -1, still.num_params
    )
    inverse = np.linalg.pinv(rows)
    spread = still.covs.mean(0) + inverse @ adjoint(inverse)
    return np.diag(spread.diagonal() ** 0.5) if is_diagonal else adjoint(psd_root(spread))


def _first_guess(still: LinearGaussian, units: np.ndarray, options: Options) -> tuple[np.ndarray, PyTree]:
    """As a vector, with the function that undoes that. A complex number is two real ones, on a first axis."""
    parts, inverse = 1 + still.is_complex, np.linalg.pinv(units)
    roots = np.linalg.cholesky(inverse @ still.covs @ adjoint(inverse) + _FIRST_SPREAD * np.eye(len(units)))
    free = {"roots": roots} | ({} if options.zero_means else {"means": 0 * still.means})
    free |= {"partials": np.zeros(options.ar)} if options.ar else {}
    free |= {"rate": np.array(_FIRST_RATE)} if options.drift else {}
    guess = {name: np.stack([x.real, x.imag][:parts]) for name, x in free.items()}
    guess["noise"] = np.zeros(np.shape(still.noise_var) if options.noise == "per_channel" else ())
    with double_precision(True):
        vector, unravel = ravel_pytree(guess)
    return np.asarray(vector), unravel


def _joined(parts: Array) -> Array:
    return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def _inside_the_unit_circle(parts: Array) -> Array:
    return _EDGE * _joined(parts) / (1 + abs_squared(_joined(parts))) ** 0.5


def _moved(still: LinearGaussian, units: Array, free: PyTree, is_diagonal: bool) -> tuple[Array, PyTree, Array]:
    """The means, the covariances and the noise."""
    roots = matmul(units, _joined(free["roots"]) * (np.eye(len(units)) if is_diagonal else np.tri(len(units))))
    means = still.means + (matmul(_joined(free["means"]), units.T) if "means" in free else 0)
    return means, matmul(roots, adjoint(roots)), still.noise_var * np.e ** free["noise"]


def _wrapped(model: PyTree, free: PyTree) -> Drifting | CorrelatedNoise:
    if "rate" in free:
        model = Drifting(model, _inside_the_unit_circle(free["rate"]))
    if "partials" in free:
        model = CorrelatedNoise(model, from_partial_correlations(_inside_the_unit_circle(free["partials"])))
    return model


@compiled
def _misfit_and_gradient(free: PyTree, data: PyTree, *, is_diagonal: bool) -> tuple[Array, PyTree]:
    still, units, ys, Hs, observed, shares = data

    def misfit(free: PyTree) -> Array:
        model = _wrapped(LinearGaussian(*_moved(still, units, free, is_diagonal)), free)
        return -jnp.sum(shares * log_likelihoods(model, ys, Hs, observed))

    return jax.value_and_grad(misfit)(free)
