"""y_t = σ (H_t x + w_t), with flat priors on log σ and on the nuisance coordinates of x."""

from collections.abc import Sequence

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import is_concrete, to_host
from sjde_jax._core.errors import InputError
from sjde_jax._core.linalg import squared_norm
from sjde_jax._core.pytree import assign, pytree
from sjde_jax._core.types import Array, Gains, Index, Key, PyTree, Scalar
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import filter_of, simulator_of
from sjde_jax.models.gaussian.model import GaussianModel
from sjde_jax.models.information import limit_of, sample_law_of
from sjde_jax.models.loss import Loss, loss_of
from sjde_jax.models.sampling import Sampler, sampler_of
from sjde_jax.models.score import Score, score_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import summariser_of
from sjde_jax.models.traits import Traits, traits_of
from sjde_jax.models.unknown_noise.drawing import UnknownNoiseSimulator
from sjde_jax.models.unknown_noise.filtering import unknown_noise_filter
from sjde_jax.models.unknown_noise.information import UnknownNoiseLaw
from sjde_jax.models.unknown_noise.parameters import UnknownNoiseParameters
from sjde_jax.models.unknown_noise.statistics import UnknownNoiseSummariser


@pytree
class UnknownNoise(UnknownNoiseParameters):
    """A Gaussian model whose readings are all multiplied by an unknown σ: y_t = σ (H_t x + w_t).

    The priors, the estimates and the MSE are in units of σ. Rescaling the readings, or shifting them along a nuisance
    coordinate, changes no posterior, so one plan holds at every noise level and baseline. No rule stops before these
    are determined. For one mean this is the sequential t-test.

    Its information, from `information(Hs)`, is a matrix that holds U and then the number of readings. For a
    model that takes no H, give it t.

    Args:
        gaussian_model: any of the Gaussian models. Its `noise_var` gives the noise at σ = 1, and so is usually 1.
        nuisance: the coordinates of x that are unknown and of no interest, such as a baseline. Their priors in
            `gaussian_model` are replaced by flat ones. They are estimated, but stay out of the loss.

    Raises:
        InputError: if the model is not Gaussian, or if `nuisance` names a coordinate twice or names them all.

    Examples:
        >>> import sjde_jax as sj
        >>> model = sj.UnknownNoise(sj.LinearGaussian(means=[0, 0.5], covs=0))
        >>> volts = model.statistics([0.0031, -0.0004, 0.0012, 0.0025], 1.0)
        >>> print(f"{model.posterior(volts).noise_level[1]:.4f}")
        0.0018
    """

    def __init__(self, gaussian_model: Model, nuisance: Sequence[int] = ()) -> None:
        expected = "a Gaussian model with no drift and white noise, such as sj.LinearGaussian(means, covs)"
        gaussian = checks.as_instance("gaussian_model", gaussian_model, GaussianModel, expected)
        given = checks.as_numbers("nuisance", nuisance).reshape(-1).tolist() if np.size(nuisance) else []
        places = sorted({checks.as_count("nuisance", k, least=0, most=gaussian.num_params - 1) for k in given})
        if len(places) < len(given) or len(places) == gaussian.num_params:
            raise InputError(f"nuisance is {given}. Name each coordinate once, and leave one for the hypotheses.")
        has_matrices = is_concrete(gaussian) and not gaussian._H_ndim
        if has_matrices and np.diff(np.asarray(gaussian.matrices)[..., places], axis=0).any():
            raise InputError("A nuisance coordinate must have the same column in every hypothesis's matrix.")
        names = {name: getattr(gaussian, name) for name in ("labels", "channels") if hasattr(gaussian, name)}
        assign(self, gaussian_model=gaussian, nuisance=tuple(places), **names)


class _UnknownNoiseSampler(Sampler):
    """At σ = 1."""

    def step(self, key: Key, time: Scalar, hypothesis: Index, x: Array, H: Gains, memory: PyTree) -> PyTree:
        return sampler_of(self.model.gaussian_model).step(key, time, hypothesis, x, H, memory)

    def prior_centres(self) -> np.ndarray:
        return to_host(self.model)._prior_means


@traits_of.register
def _traits(model: UnknownNoise) -> Traits:
    count, size = model.num_hypotheses, model._num_columns
    work = 4 * count**2 * (size * (size + model.num_params) + 2**7)
    return traits_of(model.gaussian_model)._replace(work_per_draw=work, has_innovations=False, has_linear_filter=False)


@loss_of.register
def _loss(model: UnknownNoise) -> Loss:
    def of_an_error() -> float:
        centres = sampler_of(model).prior_centres()
        return float(squared_norm(centres - centres[0], 1).max())

    return Loss(fixed_estimates=model._pinned, nuisance=model.nuisance, of_an_error=of_an_error)


@score_of.register
def _no_score(model: UnknownNoise) -> Score:
    raise InputError("A plan for UnknownNoise has a gradient in the targets only. Take differences of plans instead.")


shapes_of.register(UnknownNoise, lambda model: shapes_of(model.gaussian_model))
filter_of.register(UnknownNoise, unknown_noise_filter)
summariser_of.register(UnknownNoise, UnknownNoiseSummariser)
sampler_of.register(UnknownNoise, _UnknownNoiseSampler)
simulator_of.register(
    UnknownNoise, lambda model, filter, H, most_steps: UnknownNoiseSimulator.of(filter, most_steps > 1)
)
sample_law_of.register(UnknownNoise, UnknownNoiseLaw)
limit_of.register(UnknownNoise, lambda model: UnknownNoiseLaw(model).limit)
