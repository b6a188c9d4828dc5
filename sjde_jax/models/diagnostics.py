"""Errors and warnings for sampled posteriors that cannot be trusted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sjde_jax._core.errors import InputError, warn
from sjde_jax.models.base import Model, posterior_of
from sjde_jax.models.belief import Posterior

TRUSTED_SAMPLE_SIZE = 32
_PILOT_DRAWS = 8
_IN_CONTENTION = 20  # log evidence below the best
_NAN_ADVICE = "Make log_likelihood finite, or -inf, for every x that the priors allow."


def review_posterior(model: Model, stats: Any) -> None:
    posterior = jax.device_get(posterior_of(model, stats))
    failed = np.isnan(posterior.log_evidence)
    if failed.any():
        raise InputError(f"log_likelihood gave NaN under H{failed.argmax()}. {_NAN_ADVICE}")
    if not np.isfinite(posterior.log_evidence.max()):
        raise InputError(
            "The data are impossible under every hypothesis: log_likelihood is not finite for any particle. Check the "
            "data's units and the priors' range; if the likelihood has a narrow support, raise num_particles."
        )
    _warn_if_collapsed(posterior)


def review_cost(key: Array, model: Model, information: Any, value: Array) -> None:
    """Judges the cost by the posteriors of a few pilot data sets."""
    if np.isnan(value):
        raise InputError(
            "Some simulated data gave a NaN likelihood or loss, or were impossible under every hypothesis. "
            f"{_NAN_ADVICE} Check that it describes what observe draws."
        )
    _warn_if_collapsed(jax.device_get(_pilots(key, model, information)))


@jax.jit
def _pilots(key: Array, model: Model, information: Any) -> Posterior:
    def pilot(item: tuple[Array, Array]) -> Posterior:
        return model._posterior(model._sample_statistics(item[0], item[1] % model.num_hypotheses, information)[1])

    return jax.lax.map(pilot, (jax.random.split(key, _PILOT_DRAWS), jnp.arange(_PILOT_DRAWS)))


def _warn_if_collapsed(posterior: Any) -> None:
    contends = posterior.log_evidence > posterior.log_evidence.max(-1, keepdims=True) - _IN_CONTENTION
    size = np.median(np.where(contends, posterior.effective_sample_size, np.inf).min(-1))
    if size < TRUSTED_SAMPLE_SIZE:
        warn(
            f"The effective sample size is only {size:.0f}, too low to trust the posterior: decisions and estimates "
            "are rough, and costs overstated. Raise num_particles or num_moves."
        )
