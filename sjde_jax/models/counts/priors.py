"""A prior of a rate, as a mixture of conjugate priors and known values."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, known_values, namespace
from sjde_jax._core.derivatives import refusing_derivatives
from sjde_jax._core.errors import InputError, suggestion
from sjde_jax._core.linalg import gradient_only
from sjde_jax._core.types import Array
from sjde_jax.models.general.nodes import measure_of
from sjde_jax.models.general.priors import PointMass, Prior
from sjde_jax.models.segment import Segment

_UNRESOLVED_MASS = 1e-4  # of a prior may lie where its nodes are too far apart
_NUMPYRO_ARGUMENTS = {"Beta": ("concentration1", "concentration0"), "Gamma": ("concentration", "rate")}


class Mixture(NamedTuple):
    """Each is [K]."""

    means: Array
    concentrations: Array  # how much exposure each component is worth, or 0 for a known value
    log_weights: Array
    most_exposure: float = np.inf  # up to which they resolve the posterior of the prior that they stand for


def as_mixture(name: str, prior: Any, conjugate: str, num_nodes: int) -> Mixture:
    """`conjugate` is "beta" or "gamma"."""
    if isinstance(prior, list | tuple) and prior and isinstance(prior[0], str):
        return _by_name(name, prior[0].strip().lower(), prior[1:], conjugate, num_nodes)
    if type(prior).__name__.lower() == conjugate and type(prior).__module__.startswith("numpyro"):
        arguments = [getattr(prior, field) for field in _NUMPYRO_ARGUMENTS[conjugate.title()]]
        return _by_name(name, conjugate, arguments, conjugate, num_nodes)
    if isinstance(prior, Segment):
        return _along(name, prior, conjugate, num_nodes)
    if hasattr(prior, "log_prob") and not isinstance(prior, PointMass):
        return _by_quadrature(name, prior, conjugate, num_nodes)
    value = checks.as_numbers(name, prior.x if isinstance(prior, PointMass) else prior)
    if value.size != 1:
        raise InputError(f"{name} must be one number, a distribution, or a list such as ['{conjugate}', 14, 6].")
    return _points(name, value.reshape(1), np.ones(1), conjugate)


def as_written(mixture: Mixture, conjugate: str) -> Any:
    """The plain values that `as_mixture` reads."""
    mean, concentration = float(mixture.means[0]), float(mixture.concentrations[0])
    if concentration:
        return [conjugate, mean * concentration, (1 - mean) * concentration if conjugate == "beta" else concentration]
    weights = np.maximum(np.exp(mixture.log_weights), np.finfo(float).tiny)
    return ["points", np.asarray(mixture.means).tolist(), weights.tolist()] if len(weights) > 1 else mean


def _by_name(name: str, kind: str, arguments: Sequence[Any], conjugate: str, num_nodes: int) -> Mixture:
    if kind in (conjugate, "points") and len(arguments) != 2:
        raise InputError(f"{name} has {len(arguments)} entries after {kind!r}, but needs 2.")
    if kind == "points":
        values, weights = (checks.as_numbers(name, part).reshape(-1) for part in arguments)
        checks.with_shape(f"The weights of {name}", checks.positive(name, weights), values.shape, "one for each point")
        return _points(name, values, weights, conjugate)
    if kind == conjugate:
        shape, other = (checks.as_floats(checks.positive(name, checks.as_numbers(name, part))) for part in arguments)
        concentration = shape + other if kind == "beta" else other
        concentration = checks.with_shape(name, concentration.squeeze(), (), "a prior of one parameter").reshape(1)
        return Mixture(shape.reshape(1) / concentration, concentration, np.zeros(1))
    try:
        import numpyro.distributions as distributions
    except ImportError as error:
        raise InputError(f"{name} is {kind!r}, which needs NumPyro. Install it, or use {conjugate!r}.") from error
    makers = {
        title.lower(): maker for title, maker in vars(distributions).items() if title[0].isupper() and callable(maker)
    }
    if kind not in makers:
        raise InputError(f"{name} names no distribution. {suggestion(kind, [conjugate, 'points', *makers])}")
    numbers = [x if x in (np.inf, -np.inf) else checks.as_numbers(name, x).tolist() for x in arguments]
    keywords = [one for one in inspect.signature(makers[kind]).parameters if one != "validate_args"]
    try:  # by name, since some, such as a TruncatedNormal's limits, can be given in no other way
        given = {keyword: np.asarray(x) for keyword, x in zip(keywords[: len(numbers)], numbers, strict=True)}
        distribution = makers[kind](**given, validate_args=True)
    except (TypeError, ValueError, AttributeError, AssertionError) as error:
        raise InputError(
            f"{name}: {numbers} are not the arguments of NumPyro's {kind}, which are {', '.join(keywords)} ({error})."
        ) from error
    return _by_quadrature(name, distribution, conjugate, num_nodes)


def _points(name: str, values: Array, weights: Array, conjugate: str) -> Mixture:
    if is_concrete(values) and not (len(values) and np.all((values >= 0) & (values <= _largest(conjugate)))):
        allowed = "a probability, from 0 to 1" if conjugate == "beta" else "a rate, of at least 0"
        worst = values[np.argmax(abs(values - 0.5))] if len(values) else "nothing"
        raise InputError(f"{name} reaches {worst}, but x is {allowed}. Keep to that range.")
    return Mixture(checks.as_floats(values), np.zeros(len(values)), namespace(weights).log(weights / weights.sum()))


def _along(name: str, segment: Segment, conjugate: str, num_nodes: int) -> Mixture:
    start, end = _points(name, checks.as_numbers(name, [segment.start[0], segment.end[0]]), np.ones(2), conjugate).means
    roots, weights = np.polynomial.legendre.leggauss(num_nodes // 2)
    mixture = _points(name, start + (end - start) * (roots + 1) / 2, weights, conjugate)
    if not is_concrete(mixture.means) or start == end:
        return mixture
    return mixture._replace(most_exposure=_most_exposure(np.sort(mixture.means), np.log(weights / 2), conjugate))


def _largest(conjugate: str) -> float:
    return 1.0 if conjugate == "beta" else np.inf


def _by_quadrature(name: str, distribution: Any, conjugate: str, num_nodes: int) -> Mixture:
    if (detached := known_values(distribution) if not is_concrete(distribution) else distribution) is None:
        raise InputError(f"{name} needs quadrature, which cannot be traced. Make the model outside jit and vmap.")
    prior = Prior(name, detached)
    if prior.size != 1 or (measure := measure_of(prior)) is None:
        raise InputError(f"{name} must be a distribution of one number, with either a density or atoms.")
    (values,), log_weights, *_ = measure.nodes(num_nodes // 2)
    mixture = _points(name, values, np.exp(log_weights), conjugate)
    if detached is not distribution:
        message = f"The support of {name} moves, and the gradient in that is not known. Keep it fixed."
        one = refusing_derivatives(message, np.ones(()), jax.tree.leaves(getattr(distribution, "support", ())))
        scores = gradient_only(jax.vmap(Prior(name, distribution).log_prob)(values[:, None]))
        mixture = mixture._replace(
            log_weights=mixture.log_weights + one * (scores - (np.exp(log_weights) * scores).sum())
        )
    return mixture._replace(
        most_exposure=_most_exposure(values, log_weights, conjugate) if measure.dimension else np.inf
    )


def _most_exposure(values: np.ndarray, log_weights: np.ndarray, conjugate: str) -> float:
    """On a scale where a posterior's deviation is 1 / sqrt(exposure), nodes must be no farther apart than that."""
    gaps = np.gradient(2 * (np.arcsin(np.sqrt(values)) if conjugate == "beta" else np.sqrt(values)))
    order = np.argsort(-gaps)
    return float(gaps[order][np.searchsorted(np.cumsum(np.exp(log_weights[order])), _UNRESOLVED_MASS)] ** -2)
