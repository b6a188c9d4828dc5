"""Weights that meet target operating points at given information, or a proof that none do."""

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jax.sharding import Mesh

from sjde_jax._core import checks
from sjde_jax._core.cores import one_blas_thread
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.seeds import as_seed
from sjde_jax._core.types import ArrayLike, Key, PyTree
from sjde_jax.cost.draws import Sampling, as_draws, search_effort
from sjde_jax.decision.weights import Weights, check_problem
from sjde_jax.models.base import Model, check_model
from sjde_jax.models.information import prepared, sample_law_of
from sjde_jax.models.traits import traits_of
from sjde_jax.planning.bounds import Bounds, refuse_stated
from sjde_jax.planning.dual import DEFAULT_STEPS, bfgs
from sjde_jax.planning.evaluator import Evaluator
from sjde_jax.planning.optimizers import with_optax
from sjde_jax.planning.results import Tuned
from sjde_jax.planning.search import Search
from sjde_jax.planning.targets import Targets

if TYPE_CHECKING:
    import optax

_LARGE_WORK = 2**22  # per draw; from here on, set-up gains from BLAS's threads
_LEAST_DRAWS = 2**10  # fewer could not show that an error bound holds
_DRAWS = 2**16


def tune(
    key: Key,
    model: Model,
    targets: Targets,
    information: ArrayLike,
    minimize: Weights | None = None,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    num_draws: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Tuned:
    """Follows the gradient of C in the weights until the optimal rule meets the targets, or they prove impossible.

    Args:
        key, model, information: as for `optimal_cost`.
        targets: the bounds.
        minimize: weights of a cost to minimise within the bounds. With `Targets(error=[level, None])`,
            `Weights(a=[0, 1])` gives the Neyman-Pearson test.
        optimizer: any optax optimiser; it acts on the logs of the bounds' multipliers. BFGS by default.
        max_steps: per ascent; 100 by default, or 1000 with an optimiser of your own.
        num_draws: per evaluation. By default 2**16, or fewer for a costly model, and more if the call is close.
            The verdict may take up to 16 times as many.
        mesh: devices on which the draws are made and summed; see `device_mesh`.
        progress: whether long work shows its progress.

    Raises:
        InputError: if the targets or the information do not fit the model, or are traced. Unmet targets do not raise.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model = sj.LinearGaussian(means=[[1, 1, 1], [-1, -1, -1]], covs=0.5)
        >>> sj.tune(jax.random.key(0), model, sj.Targets(error=[0.01, 0.05]), information=5).outcome
        'met'
    """
    check_model(model)
    refuse_stated(targets, "tune")
    if minimize is not None:
        check_problem(model, minimize, "minimize")
    if optimizer is not None:
        import optax

        checks.as_instance("optimizer", optimizer, optax.GradientTransformation, "one such as optax.adam(0.1)")
    if max_steps is None:
        max_steps = DEFAULT_STEPS * (1 if optimizer is None else 10)
    max_steps = checks.as_count("max_steps", max_steps, most=10**6)
    checked = prepared(model, sample_law_of(model).checked(information))
    with searching(key, model, targets, (checked, minimize), num_draws, mesh, "tune", progress) as search:
        method = bfgs if optimizer is None else functools.partial(with_optax, optimizer)
        search = search.on(information=checked)._replace(method=method, max_steps=max_steps)
        is_default = num_draws is None
        return search.conclude(search.dual_optimum(), minimize, most_growth(model, is_default), may_repeat=is_default)


@contextlib.contextmanager
def searching(
    key: Key,
    model: Model,
    targets: Targets,
    others: PyTree,
    num_draws: int | None,
    mesh: Mesh | None,
    label: str,
    progress: bool,
) -> Iterator[Search]:
    checks.untraced("Tuning", key, model, targets, others)
    bounds, draws = Bounds(targets, model.num_hypotheses), as_draws(num_draws, model, _DRAWS, search_effort(model))
    if num_draws is None and traits_of(model).has_cheap_draws and bounds.are("error").all():
        draws = max(draws, _LEAST_DRAWS)
    is_small = traits_of(model).work_per_draw < _LARGE_WORK
    with progress_bar(None, label, progress, " evaluations") as bar, one_blas_thread(is_small):
        yield Search(bounds, Evaluator(as_seed(key), model, None, Sampling(draws, mesh=as_mesh(mesh)), bar.update), [])


def most_growth(model: Model, is_default: bool) -> int:
    """How many times the search's draws a verdict may take."""
    return 16 if traits_of(model).has_cheap_draws else 2 if is_default else 4
