"""What a plan does at fixed true values of x, where its targets are averages over the priors."""

from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import to_host
from sjde_jax._core.display import Table, Tabular, with_error
from sjde_jax._core.errors import InputError
from sjde_jax._core.pytree import pytree, static
from sjde_jax._core.types import Array, ArrayLike
from sjde_jax.models.base import Model
from sjde_jax.models.definition import hypothesis_names
from sjde_jax.models.sampling import sampler_of
from sjde_jax.planning.exact.forward import Figures
from sjde_jax.sequential.study import Study

MAX_POINTS = 4096
_FARTHEST = 1e12  # times the scale of x; double precision then keeps three digits of the noise


@pytree
class OperatingCurve(Tabular):
    """What a plan does where x has a fixed true value. Each figure has its standard error, named `<field>_stderr`.

    Attributes:
        xs: [points, N], the true values.
        hypotheses: [points], under which each is read. This matters only if they read the same x differently.
        decisions: [points, J], the probability of each decision.
        mean_time: [points].
        mse: [points], the mean loss of the estimate, whatever is decided.
        num_trials: for each point, or 0 if the figures were computed and not simulated.
        labels: of the hypotheses.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, targets = sj.Binomial([0.2, 0.6]), sj.Targets(error=0.1)
        >>> plan = sj.plan(jax.random.key(0), model, targets, 5, 4, stop_on="readings")
        >>> print(plan.operating_curve(jax.random.key(0), [0.2, 0.4, 0.6]).decisions[:, 1].round(2))
        [0.09 0.53 0.9 ]
    """

    xs: np.ndarray
    hypotheses: np.ndarray
    decisions: np.ndarray
    decisions_stderr: np.ndarray
    mean_time: np.ndarray
    mean_time_stderr: np.ndarray
    mse: np.ndarray
    mse_stderr: np.ndarray
    num_trials: int = static()
    labels: tuple[str, ...] = static()

    def _tables(self) -> list[Table]:
        def cell(name: str, index: Any) -> str:
            return with_error(self, name, index) if self.num_trials else f"{getattr(self, name)[index]:.4g}"

        rows = [
            [
                ", ".join(f"{value:.6g}" for value in x[:4]) + ", ..." * (len(x) > 4),
                *(cell("decisions", (k, j)) for j in range(len(self.labels))),
                cell("mean_time", k),
                cell("mse", k),
            ]
            for k, x in enumerate(self.xs)
        ]
        return [[["x", *(f"decides {label}" for label in self.labels), "mean_time", "mse"], *rows]]


def simulated(study: Study) -> Figures:
    """From a study whose truths are the points."""
    names = [name + end for name in ("decision_probs", "mean_time_by_hypothesis", "mse") for end in ("", "_stderr")]
    return [np.asarray(getattr(study, name)) for name in names]


def check_reach(model: Model, xs: np.ndarray, mse: Array) -> None:
    """`mse` is the plan's under each hypothesis, which with the priors' centres gives the scale of x."""
    centres = to_host(sampler_of(model).prior_centres())
    scale, distances = abs(centres - centres[0]).max() + np.nansum(mse) ** 0.5, abs(xs - centres[0]).max(1)
    if distances.max() > _FARTHEST * scale > 0:
        raise InputError(
            f"xs[{distances.argmax()}] is {distances.max():.3g} from the priors, so far that rounding would swamp the "
            f"noise. Keep within {_FARTHEST * scale:.2g} of them."
        )


def as_hypotheses(model: Model, hypothesis: ArrayLike | None, xs: np.ndarray) -> np.ndarray:
    """One for each x. By default it is the one whose prior's centre is nearest."""
    if hypothesis is None:
        distances = [np.linalg.norm(xs - centre, axis=1) for centre in sampler_of(model).prior_centres()]
        return np.argmin(distances, 0).astype(np.int32)
    given = checks.as_numbers("hypothesis", hypothesis)
    for number in np.unique(given):
        checks.as_count("hypothesis", number, least=0, most=model.num_hypotheses - 1)
    given = np.full(len(xs), given) if given.ndim == 0 else given
    return checks.with_shape("hypothesis", given, (len(xs),), "one for all points, or one for each").astype(np.int32)


def as_curve(model: Model, xs: np.ndarray, hypotheses: np.ndarray, figures: Figures, trials: int) -> OperatingCurve:
    fields: list[Any] = [xs, hypotheses, *figures, trials, hypothesis_names(model)]
    return OperatingCurve(*fields)
