"""Models as plain values, and what tells one model from another. The keys and orders are part of the files' formats."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import to_device, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import assign, replace
from sjde_jax._core.types import Array, PyTree
from sjde_jax.models.base import Model
from sjde_jax.models.counts.model import Binomial, CountModel, Poisson
from sjde_jax.models.counts.priors import as_written
from sjde_jax.models.dynamic.model import CorrelatedNoise, Drifting
from sjde_jax.models.dynamic.parameters import DynamicParameters
from sjde_jax.models.gaussian.independent import IndependentGaussian
from sjde_jax.models.gaussian.linear import LinearGaussian
from sjde_jax.models.gaussian.model import GaussianModel
from sjde_jax.models.gaussian.multi_matrix import MultiMatrixGaussian
from sjde_jax.models.general.model import GeneralModel
from sjde_jax.models.segment import Segment
from sjde_jax.models.two_arms.model import TwoArms
from sjde_jax.models.unknown_noise.model import UnknownNoise

GAUSSIAN = {"linear": LinearGaussian, "independent": IndependentGaussian, "multi_matrix": MultiMatrixGaussian}
COUNTS = {"binomial": Binomial, "poisson": Poisson}
ARRAYS = ("means", "covs", "variances", "noise_var", "matrices", "offsets", "cov_roots")
DYNAMICS = ("transition", "process_cov", "ar")
NAMES = ("labels", "channels")  # of the hypotheses and of the readings, where a fit gave any
_SAME = 1e-6  # a relative difference that is only float32's rounding


def kind_of(model: Model | None) -> str | None:
    model = model._arm if isinstance(model, TwoArms) else model
    return next((name for name, known in (GAUSSIAN | COUNTS).items() if type(model) is known), None)


def arguments_of(model: Model | None) -> dict[str, Any] | None:
    """The kind and the constructor's arguments; None for a model that has functions of its own."""
    if type(model) is UnknownNoise:
        own = {"unknown_noise": True} | ({"nuisance": list(model.nuisance)} if model.nuisance else {})
        inner = arguments_of(model.gaussian_model)
        return inner and inner | own | _names_of(model)
    if isinstance(model, DynamicParameters):
        inner = arguments_of(model.gaussian_model)
        return inner and inner | _dynamics_of(to_host(model)) | _names_of(model)
    if (kind := kind_of(model)) is None:
        return None
    exact = to_host(model)
    found = {"kind": kind} | (_of_counts(exact) if kind in COUNTS else _of_gaussian(exact))
    found |= _names_of(exact)
    if exact._pinned is not None:
        values = exact._pinned.values + (0 if kind in COUNTS else exact._rounding[1])
        found["fixed_estimates"] = {str(j): values[j] for j in np.flatnonzero(exact._pinned.mask)}
    return found


def _dynamics_of(model: DynamicParameters) -> dict[str, Any]:
    return {name: value for name in DYNAMICS if (value := getattr(model, name)) is not None}


def with_dynamics(model: Model, transition: Any = None, process_cov: Any = None, ar: Any = None) -> Model:
    if transition is None and process_cov is not None:
        raise InputError("process_cov needs a transition. For a random walk, set that to 1.")
    model = model if transition is None else Drifting(model, transition, process_cov)
    return model if ar is None else CorrelatedNoise(model, ar)


def _names_of(model: Model) -> dict[str, Any]:
    return {name: getattr(model, name) for name in NAMES if hasattr(model, name)}


def _of_gaussian(model: Model) -> dict[str, Any]:
    found = {"means": model.means + model._rounding[0], "is_complex": model.is_complex}
    return found | {name: getattr(model, name) for name in ARRAYS[1:] if getattr(model, name, None) is not None}


def _of_counts(model: CountModel | TwoArms) -> dict[str, Any]:
    """A prior that was taken by quadrature is written as its nodes, with how much exposure they resolve."""
    if isinstance(model, TwoArms):
        pairs = zip(*(_of_counts(arm)["priors"] for arm in model._arms), strict=True)  # type: ignore[arg-type]
        priors = [
            {"start": start, "end": end} if is_segment else list(pair)
            for is_segment, (start, end), pair in zip(model._are_segments, model._ends, pairs, strict=True)
        ]
        return {"priors": priors, "most_exposure": np.stack([arm._most_exposure for arm in model._arms])}
    found = {"priors": [as_written(mixture, model._conjugate) for mixture in model._mixtures]}
    return found | ({"most_exposure": model._most_exposure} if model.means.shape[1] > 1 else {})


def with_segments(value: Any) -> Any:
    """Files write a segment as a table with the keys start and end."""
    if isinstance(value, Mapping):
        if set(value) != {"start", "end"}:
            raise InputError(f"A segment has the keys start and end, but this has {', '.join(value) or 'none'}.")
        return Segment(**value)
    return [with_segments(item) for item in value] if isinstance(value, list) else value


def from_arguments(stored: Mapping[str, Any]) -> Model:
    fixed = {int(j): x for j, x in stored.get("fixed_estimates", {}).items()}
    model: Model
    if stored["kind"] in COUNTS:
        model = COUNTS[stored["kind"]](with_segments(stored["priors"]), fixed)
        arms = getattr(model, "_arms", [model])
        for arm, limits in zip(arms, np.reshape(stored.get("most_exposure", []), (len(arms), -1)), strict=True):
            if "most_exposure" in stored:
                assign(arm, _most_exposure=to_device(limits.astype(float).reshape(model.num_hypotheses)))
    else:
        arrays = {name: stored[name] for name in ARRAYS if name in stored}
        model = GAUSSIAN[stored["kind"]](**arrays, fixed_estimates=fixed, is_complex=stored["is_complex"])
    model = with_dynamics(model, *map(stored.get, DYNAMICS))
    if stored.get("unknown_noise"):
        model = UnknownNoise(model, stored.get("nuisance", ()))
    return assign(model, **{name: tuple(map(str, stored[name])) for name in NAMES if name in stored})


@functools.singledispatch
def _fingerprint(model: Model) -> PyTree:
    """The numbers that define a model."""
    return jax.tree.leaves(model)


def _gaussian(model: GaussianModel, *more: PyTree) -> PyTree:
    return [model.means, model.noise_var, model._pinned, model._rounding, *more]


@_fingerprint.register
def _linear(model: LinearGaussian) -> PyTree:
    """With the numbers that a subclass has added."""
    added = [value for name, value in vars(model).items() if name not in type(model)._is_static]  # type: ignore[attr-defined]
    numbers = [x for x in jax.tree.leaves(added) if not isinstance(x, bool | str) and not callable(x)]
    return _gaussian(model, model.covs, numbers)


@_fingerprint.register
def _general(model: GeneralModel) -> PyTree:
    draws = [prior.sample(jax.random.key(0), 2) for prior in model._priors]
    return draws, model._loss(draws[0][0], draws[1][1]), model.num_particles, model.num_moves, model.seed


_fingerprint.register(IndependentGaussian, lambda one: _gaussian(one, one.variances))
_fingerprint.register(
    MultiMatrixGaussian, lambda one: _gaussian(one, one.covs, one.matrices, one.offsets, one.cov_roots)
)
_fingerprint.register(UnknownNoise, lambda one: [*_fingerprint(one.gaussian_model), one._of_interest.astype(float)])
_fingerprint.register(
    DynamicParameters,
    lambda one: [
        *_fingerprint(one.gaussian_model),
        _dynamics_of(one),
        np.array([x is None for x in (one.transition, one.process_cov, one.ar)], float),
    ],
)
_fingerprint.register(
    TwoArms, lambda one: [*map(_fingerprint, one._arms), one._ends, one._pinned, np.array(one._has_trials, float)]
)
_fingerprint.register(CountModel, lambda one: [one.means, one.concentrations, one.log_weights, one._pinned])


def is_same_model(first: Model, second: Model) -> bool:
    one, other = (jax.tree.leaves(to_host(_fingerprint(model))) for model in (first, second))
    is_same_kind = type(first) is type(second) or all(isinstance(x, DynamicParameters) for x in (first, second))
    if not is_same_kind or [x.shape for x in one] != [x.shape for x in other]:
        return False
    return all(
        np.allclose(x, y, _SAME, _SAME * abs(one[0]).max() * (x.shape == (2, *one[0].shape)))
        for x, y in zip(one, other, strict=True)
    )


def table_fingerprint(model: Model) -> list[Array]:
    """What float32 dropped is left out, so that a table serves in any precision."""
    return jax.tree.leaves(_fingerprint(replace(model, _rounding=None)))


def sweep_fingerprint(model: Model) -> tuple[PyTree, PyTree, PyTree]:
    """The model's own numbers; what its functions draw, which a device may round in its own way; and its settings."""
    if not isinstance(model, GeneralModel):
        return _fingerprint(model), None, None
    draws, loss, *settings = _fingerprint(model)
    return model._pinned, (draws, loss), settings
