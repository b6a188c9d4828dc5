"""Rare errors. Draws from the hypotheses never reach a boundary that lies far out, so more are made there.

Each tilt starts at a hypothesis and goes towards a rival, as far as the rule's decision first leaves that hypothesis.
"""

import functools
from typing import Any

import jax
import numpy as np

from sjde_jax._core.arrays import namespace, stop_gradient, take, vmap
from sjde_jax._core.devices import ceil_power_of_two
from sjde_jax._core.pytree import replace
from sjde_jax._core.types import Array
from sjde_jax.cost.draws import Sampling
from sjde_jax.cost.scores import Scoring
from sjde_jax.decision.optimal import judge
from sjde_jax.decision.truths import error_matrix
from sjde_jax.decision.weights import Weights, combined_cost, error_probs
from sjde_jax.models.gaussian.sources import ManySource, many_source
from sjde_jax.models.gaussian.tilting import Geodesic

RARE_ERROR = 1e-3
_RARE_SHARE = 4e-3  # an error this small matters if it would be the whole cost
_SPACING = 0.75
_DISTANCES = _SPACING * np.arange(14)  # in deviations; the last leaves 1e-22
_PILOTS = 12
_NEGLIGIBLE_LOG_ODDS = 14  # against the nearest rival
_DRAWS_PER_RIVAL = 64
_MAX_WORK = 2**34
_MAX_TRACED_HYPOTHESES = 16


def can_tilt(source: Any, sampling: Sampling, is_traced: bool) -> bool:
    if not (sampling.may_tilt and hasattr(source, "channel")):
        return False
    count, size = source.num_hypotheses, source.num_normals
    work = size * count if source.channel.diagonal else size**2 * (size + len(_DISTANCES) * _PILOTS * count)
    fits = count == 2 or (
        count * (count - 1) * work <= _MAX_WORK and not (is_traced and count > _MAX_TRACED_HYPOTHESES)
    )
    return fits and sampling.num_draws >= _DRAWS_PER_RIVAL * count


def rare_rows(sums: Array, weights: Weights, scoring: Scoring, margin: float = 1) -> Any:
    """[..., J]: the hypotheses whose errors plain draws with these means [2, ..., J, J] cannot be trusted on."""
    probs, costs = stop_gradient(sums)
    wrong_prices = (weights.b * error_matrix(len(weights.a))).max(1) * costs.sum(-1) * scoring.cross_terms
    matters = margin * _RARE_SHARE * (weights.a + wrong_prices) > combined_cost(weights, probs, costs)[..., None]
    return matters | (scoring.resolves_errors & (error_probs(probs) < margin * RARE_ERROR))


def prices_right_decisions_too(weights: Weights) -> bool:
    """Whether the cost keeps pace with what a wrong decision's estimate loses, whatever the information."""
    return bool(np.all(_RARE_SHARE * weights.b.max(1) <= weights.b.diagonal() / 4))


def tilted(source: Any, weights: Weights, form: str, rows: Array | None = None) -> ManySource:
    """The source with tilts added: from every hypothesis, or on the host from `rows` to the rivals that matter."""
    plain, count = many_source(source.channel, source.means), source.num_hypotheses
    xp, channel, (fixed, weights) = namespace(plain), plain.channel, stop_gradient((plain, weights))
    wanted = error_matrix(count) & (True if rows is None or count == 2 else rows[:, None])
    bases, rivals = map(xp.asarray, np.nonzero(wanted))
    over_pairs = functools.partial(vmap, xp=np) if xp is np else lambda f, *x: jax.lax.map(lambda one: f(*one), x)
    normals = np.random.default_rng(0).normal(size=(source.num_normals, _PILOTS // 2)).astype(channel.mmse.dtype)

    def aim(base: Array, rival: Array) -> Any:
        path = Geodesic.between(channel, base, rival)
        powers = path.powers_at(_DISTANCES.copy())
        posteriors = fixed.posteriors(base, stop_gradient(path.deviations(powers, np.c_[normals, -normals])))
        decisions = judge(posteriors, weights, fixed.channel.pinned, form).decision.reshape(len(powers), -1)
        leaves = ((decisions != base).sum(1) >= _PILOTS // 3) | (xp.arange(len(powers)) == len(powers) - 1)
        return (_SPACING * leaves.argmax()) ** 2 / 2, path.tilt(powers[leaves.argmax()])

    divergences, found = over_pairs(aim, bases, rivals)
    if rows is not None and count > 2:
        excess = (divergences.reshape(-1, count - 1) - divergences.reshape(-1, count - 1).min(1, keepdims=True)).ravel()
        kept = ceil_power_of_two(np.sum(excess <= _NEGLIGIBLE_LOG_ODDS))  # few sizes, so few compilations
        found = take(found, np.argsort(excess, stable=True)[:kept])
    densities = jax.tree.map(lambda *parts: xp.concatenate(parts), plain.densities, found[0])
    return replace(plain, densities=densities, tilts=found[1])


def thinned(sampling: Sampling, source: ManySource) -> Sampling:
    """Fewer draws from each density where there are many."""
    share = ceil_power_of_two(source.num_densities / (4 * source.num_hypotheses))
    return sampling._replace(num_draws=max(sampling.num_draws // share, 1))
