"""The proof that no option of a menu tells two hypotheses apart."""

import itertools
import warnings

import jax
import numpy as np

from sjde_jax._core.arrays import quietly, take, to_host
from sjde_jax._core.compiling import portable
from sjde_jax._core.types import Array
from sjde_jax.decision.weights import unchecked
from sjde_jax.models.base import Model
from sjde_jax.models.definition import hypothesis_names
from sjde_jax.models.filtering import Filter, filter_of
from sjde_jax.models.forecast import Forecaster, forecaster_of
from sjde_jax.planning.problem import Solution
from sjde_jax.planning.search import Search
from sjde_jax.sequential.designs import MenuDesign

_SAME_LAW, _SAME_EVIDENCE = 1e-9, 1e-3  # a distance, and log odds, that are only rounding
_RECORDS = 3


@quietly()
def indistinguishable(search: Search, design: MenuDesign) -> Solution | None:
    """If two hypotheses give all readings the same law, their errors add up to at least 1."""
    model = search.evaluator.model
    limits = np.broadcast_to(search.bounds.targets.error, model.num_hypotheses)
    filter = filter_of(model)
    distances = _farthest(model, filter, forecaster_of(to_host(model), to_host(design.options)), design.example)
    for i, j in itertools.combinations(range(len(limits)), 2):
        if distances[i, j] < _SAME_LAW and (total := limits[i] + limits[j]) < 1 and _are_twins(model, design, i, j):
            weights = unchecked(np.isin(np.arange(len(limits)), (i, j)) / total, np.zeros((len(limits),) * 2))
            here = search.on(information=design.in_turn().information(model, 1))
            names = hypothesis_names(model)
            reason = f"no option tells {names[i]} from {names[j]}. Add one that does, or merge the two hypotheses."
            tuned = here.result("impossible", reason, here.check(weights, whole=True), (1 / total, 0.0))
            return Solution.at(tuned, None, np.nan, np.inf)
    return None


@portable
def _farthest(model: Model, filter: Filter, forecaster: Forecaster, example: Array) -> Array:
    """[J, J]: the greatest distance that any one option puts between two hypotheses."""
    state = filter.start(example)
    laws = forecaster.forecast(state, filter.evidence(state).posteriors, False).laws
    rows = [forecaster.distance(take(laws, i), laws).max((1, 2)) for i in range(model.num_hypotheses)]
    return jax.numpy.stack(rows) if isinstance(rows[0], jax.Array) else np.stack(rows)


def _are_twins(model: Model, design: MenuDesign, i: int, j: int) -> bool:
    """Readings that agree one at a time may still differ together, so records of every option twice decide."""
    Hs = np.concatenate([design.menu.options] * 2)
    for key in jax.random.split(jax.random.key(0), _RECORDS):
        x, keys = model.sample_prior(key, i), jax.random.split(key, len(Hs))
        ys = jax.vmap(model.sample_reading, (0, None, None, 0))(keys, i, x, Hs)
        with warnings.catch_warnings(action="ignore"):
            log_evidence = to_host(model.posterior(model.statistics(ys, Hs)).log_evidence)
        if not abs(log_evidence[i] - log_evidence[j]) < _SAME_EVIDENCE:
            return False
    return True
