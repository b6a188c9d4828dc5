"""Errors and warnings for sampled posteriors that cannot be trusted."""

from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import namespace
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.types import Array
from sjde_jax.models.nested import Truth

TRUSTED_SAMPLE_SIZE = 32
_IN_CONTENTION = 20  # log evidence below the best
_NAN_ADVICE = "Make log_likelihood finite, or -inf, for every x that the priors allow."


def contends(log_evidence: Array) -> Array:
    return log_evidence > log_evidence.max() - _IN_CONTENTION


def contending_size(log_evidence: Array, sizes: Array) -> Any:
    """The least effective sample size among the hypotheses that matter."""
    return namespace(sizes).where(contends(log_evidence), sizes, np.inf).min()


def review_posterior(posterior: Any, has_fixed_nodes: bool) -> None:
    failed = np.isnan(posterior.log_evidence)
    if failed.any():
        raise InputError(f"log_likelihood gave NaN under H{failed.argmax()}. {_NAN_ADVICE}")
    if not np.isfinite(posterior.log_evidence.max()):
        raise InputError(
            "The data are impossible under every hypothesis: log_likelihood is not finite for any particle. Check the "
            "data's units and the priors' range; if the likelihood has a narrow support, raise num_particles."
        )
    size = contending_size(posterior.log_evidence, posterior.effective_sample_size)
    if not has_fixed_nodes:
        _warn_if_collapsed(size)
    elif size < TRUSTED_SAMPLE_SIZE:
        warn(
            "This posterior is narrower than the gaps between the plan's nodes, so the estimate is rough. For a closer "
            "one, pass the same data to sj.decide with the plan's model and weights."
        )


def review_draws(blocks: list[tuple[np.ndarray, Truth | None]], warns: bool) -> None:
    """For each block's log evidence and truth."""
    log_evidence, truth = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
    if not np.isfinite(log_evidence.max(-1)).all():
        raise InputError(
            "Some simulated data gave a NaN likelihood, or were impossible under every hypothesis. "
            f"{_NAN_ADVICE} Check that it describes what observe draws."
        )
    if warns and truth is not None and truth.effective_size is not None:
        _warn_if_collapsed(np.median(truth.effective_size))


def _warn_if_collapsed(size: float) -> None:
    if size < TRUSTED_SAMPLE_SIZE:
        warn(
            f"The effective sample size is only {size:.0f}, too low to trust the posterior: decisions and estimates "
            "are rough, and costs overstated. Raise num_particles or num_moves."
        )
