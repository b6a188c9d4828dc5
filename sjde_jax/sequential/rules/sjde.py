"""The paper's rule, which stops on the design alone."""

import functools

from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, PyTree
from sjde_jax.cost.draws import REPLICATES, Sampling, as_draws, for_paths, search_effort
from sjde_jax.cost.table import CostTable
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.traits import traits_of
from sjde_jax.sequential.belief import Belief, inference_in
from sjde_jax.sequential.criterion import Criterion
from sjde_jax.sequential.designs import Design, RandomDesign
from sjde_jax.sequential.rules.base import PlannedRule, Rule, Schedule, levels_of, makes_up_for_gains

# Draws for one estimate of C_t, by how many estimates the job needs.
_RUN_DRAWS, _KNOWN_DESIGN_DRAWS, _COSTLY_DRAWS = 2**16, 2**18, 2**14
_PATH_DRAWS, _CONFIDENT_PATH_DRAWS, _PATH_EFFORT = 2**11, 2**13, 2**-3


@pytree
class SJDE(Rule):
    """Algorithm 1, the default rule: stop at the first t with C_t <= alpha.

    `step` estimates C_t from the run's key. Where the H are known ahead, the same time is found by a search instead.

    Attributes:
        num_draws: per estimate of C_t. By default 2**16 in a run, 2**18 for a known design, where the search is done
            once, and 2**11 for each trial of a random one (2**13 with `confidence`); fewer for a costly model.
        confidence, table: as for `run`.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> rule = sj.SJDE(confidence=0.99)
        >>> result = sj.run(jax.random.key(0), model, weights, 0.6, np.full(20, 1.2), 1.0, rule=rule)
        >>> print(result.time, result.decision)
        3 1
    """

    num_draws: int | None = static(default=None)
    confidence: float | None = static(default=None)
    table: CostTable | None = None

    def step(self, state: PyTree, time: Array, belief: Belief) -> tuple[PyTree, Array]:
        known = inference_in(belief)
        criterion, alpha = criterion_of(self, known.model, known.weights), levels_of(self, known.context.alpha)
        return state, criterion.passes(criterion.cost(known.context.seed, known.information), alpha)


@levels_of.register
def _(rule: SJDE, alpha: Array | None) -> Array:
    if alpha is None:
        raise InputError(f"alpha is missing. {type(rule).__name__} stops when the cost reaches it.")
    return alpha


@makes_up_for_gains.register
def _(rule: SJDE) -> bool:
    return True


@functools.singledispatch
def criterion_of(rule: SJDE, model: Model, weights: Weights, design: Design | None = None) -> Criterion:
    if not isinstance(design, RandomDesign):
        most = _RUN_DRAWS if design is None else _KNOWN_DESIGN_DRAWS
        most = most if traits_of(model).has_cheap_draws else _COSTLY_DRAWS
        sampling = Sampling(as_draws(rule.num_draws, model, most, search_effort(model)))
    elif rule.confidence is None:  # no standard error is needed, and one net is more accurate than many
        sampling = Sampling(as_draws(rule.num_draws, model, for_paths(model, _PATH_DRAWS), _PATH_EFFORT), replicates=1)
    else:
        sampling = Sampling(
            as_draws(rule.num_draws, model, for_paths(model, _CONFIDENT_PATH_DRAWS), _PATH_EFFORT), REPLICATES
        )
    return Criterion.of(model, weights, sampling, rule.confidence, rule.table)


@pytree
class ScheduledSJDE(PlannedRule, SJDE):
    """The rule of a plan for a random design: `SJDE`, at the plan's looks and cut off at its max_time."""

    schedule: Schedule = Schedule()


def stops_on_cost(rule: Rule) -> bool:
    """Whether its time depends on H alone, so that a search can find it without asking `step` at every t."""
    return type(rule).step is SJDE.step
