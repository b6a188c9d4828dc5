"""Control variates for rules that have little time to spare, from the same paths followed on to max_time.

Such a rule errs mostly where the fixed sample of max_time does. That sample's own figures are known far better, from
the draws of C_t, so only the difference need be simulated. The posterior also drifts between the stop and max_time, by
nothing on average. With that drift taken out too, only the paths whose decision would have changed add any noise.
"""

import numpy as np

from sjde_jax._core.types import Array
from sjde_jax.cost.operating_point import Points
from sjde_jax.cost.scores import Scoring
from sjde_jax.decision.truths import error_matrix
from sjde_jax.planning.boundaries.candidate import Candidate, Ends
from sjde_jax.planning.problem import PlanningProblem
from sjde_jax.sequential.tally import Tally, num_groups

# The fixed sample gets so many draws for each trial, which makes its error the smaller of the two. A costly draw limits
# them to a multiple of a search's.
_DRAWS_PER_TRIAL, _MOST_GROWTH = 4, 16
# A random design's paths each need a factoring, so they are fewer than the trials. Their nets are small, and less
# accurate than one large net, so they get more draws in all.
_TRIALS_PER_PATH, _DRAWS_PER_PATH = 32, 256
# A control is trusted as if its paths had missed so many errors. One that has seen only a few would otherwise seem to
# explain all the noise, and take the figure away with it.
_UNSEEN_ERRORS = 8


class Control:
    def __init__(self, problem: PlanningProblem, paths: Ends, means: bool) -> None:
        """`paths` were followed to max_time. The posterior `means` are needed if the weights price them."""
        self._paths, self._means, self._groups = paths, means, num_groups(problem.model.num_hypotheses)
        draws = min(_DRAWS_PER_TRIAL * paths.trials, _MOST_GROWTH * problem.search.evaluator.sampling.num_draws)
        count = self._groups * -(-draws // (_DRAWS_PER_TRIAL * _TRIALS_PER_PATH * self._groups))
        longest = problem.fixed_sample(problem.design.max_time, count).evaluator
        sampling = (_DRAWS_PER_PATH, 1) if longest.num_paths else (draws, self._groups)
        self._draws = longest.experiment(*sampling, means)

    def applied(self, tally: Tally, candidate: Candidate) -> Points:
        """`tally` is the candidate's on these paths. Each group has draws of its own, so they stay independent."""
        weights, (probs, losses, is_by_posterior) = candidate.weights, tally.points(True)[:3]
        known = self._draws.points(weights, Scoring(candidate.form, self._means, resolves_errors=False))
        excess_probs, excess_losses = (
            x - y.reshape(self._groups, -1, *y.shape[1:]).mean(1)
            for x, y in zip(self._paths.tally(candidate).points()[:2], known[:2], strict=True)
        )
        drift = probs - self._paths.tally(candidate, tally.decisions).replicates("mass")
        is_wrong, is_priced = error_matrix(len(weights.a)), weights.b > 0  # other losses are not worked out
        unseen = _UNSEEN_ERRORS * self._groups / self._paths.trials**2
        probs = _controlled(probs, np.stack([excess_probs, drift]), is_wrong, unseen)
        return Points(
            probs, _controlled(losses, np.where(is_priced, excess_losses, 0)[None], weights.b), is_by_posterior
        )


def _controlled(figures: Array, controls: np.ndarray, costs: Array, unseen: float = 0) -> np.ndarray:
    """Figures [groups, true, decided], less the multiples of the controls that leave each row the least variance.

    `unseen` is a variance that the controls may have, although these groups do not show it.
    """
    target, regressors = (np.where(costs > 0, x * costs, 0).sum(-1) for x in (figures, controls))
    regressors = regressors - regressors.mean(1, keepdims=True)
    gram = np.einsum("agi,bgi->iab", regressors, regressors) + len(figures) * unseen * np.eye(len(controls))
    coefficients = np.einsum("iab,bgi,gi->ai", np.linalg.pinv(gram), regressors, target - target.mean(0))
    return figures - np.einsum("ai,agij->gij", coefficients.clip(0, 1), controls)
