"""What a rule is told after each step."""

from typing import cast

from sjde_jax._core.pytree import assign
from sjde_jax._core.types import Array
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.filtering import FilterState
from sjde_jax.models.posteriors import Evidence
from sjde_jax.sequential.inference import Context, Inference


class Belief:
    """What is known after some steps, and what the optimal detector and estimator make of it.

    Attributes:
        log_evidence: [J], log p_i(data), up to a constant that the hypotheses share.
        probs: [J], q: the evidence normalised, which is the posterior under equal prior probabilities.
        means: [J, N], E_i[x | data].
        mmse: [J], the trace of each posterior covariance.
        decision: the one of least risk under the weights.
        estimate: [N], the estimate that goes with it.
        estimates: [J, N], the estimate for each possible decision.
        risk: of stopping now with that decision: sum_i q_i (a_i 1{i != decision} + b_ij Δ_ij).
        seen: the number of steps, with each counted by the share of its readings that was not missing.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> class Sure(sj.Rule):
        ...     def step(self, state, time, belief):
        ...         return state, belief.probs.max() > 0.9
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> print(sj.run(jax.random.key(0), model, weights, None, np.full(20, 1.2), 1.0, rule=Sure()).time)
        5
    """

    def __init__(
        self,
        model: Model,
        weights: Weights,
        form: str,
        evidence: Evidence,
        seen: Array | None = None,
        stats: FilterState | None = None,
        context: Context | None = None,
    ) -> None:
        self._inference = Inference(model, weights, form, evidence, cast(Array, seen), stats, cast(Context, context))

    @property
    def log_evidence(self) -> Array:
        return self._inference.log_evidence

    @property
    def probs(self) -> Array:
        return self._inference.probs

    @property
    def means(self) -> Array:
        return self._inference.means

    @property
    def mmse(self) -> Array:
        return self._inference.evidence.posteriors.mmse

    @property
    def decision(self) -> Array:
        return self._inference.outcome[0]

    @property
    def estimate(self) -> Array:
        return self._inference.outcome[1]

    @property
    def estimates(self) -> Array:
        return self._inference.estimates

    @property
    def risk(self) -> Array:
        return self._inference.risk

    @property
    def seen(self) -> Array:
        return self._inference.seen


def as_belief(inference: Inference) -> Belief:
    return assign(object.__new__(Belief), _inference=inference)


def inference_in(belief: Belief) -> Inference:
    """For the package's own rules, which need more than users' do."""
    return belief._inference
