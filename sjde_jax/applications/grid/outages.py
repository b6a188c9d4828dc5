"""One hypothesis for normal operation and one for each line outage."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import real_dtype
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.types import ArrayLike
from sjde_jax.applications.grid.meters import flow_sums, line_index, meter_names, readings
from sjde_jax.applications.grid.network import Network, network_from_tables
from sjde_jax.decision.decide import Outcome
from sjde_jax.models.gaussian.multi_matrix import MultiMatrixGaussian
from sjde_jax.sequential.result import RunResult

NO_OUTAGE = "none"
_COPIES = 4  # of each hypothesis's matrices that are alive at once, as measured on the 118-bus case


@dataclasses.dataclass(frozen=True, eq=False)
class OutageProblem:
    """A model for the core functions, with the file's names for its parts.

    Attributes:
        model: x holds the angles of `buses` in radians; y holds the readings of `meters` in per unit.
        hypotheses: "none", then the line that is out under each other hypothesis.
        islanding: lines left out because their outage would cut buses off.
        indistinguishable: groups of hypotheses under which the readings have the same distribution.

    Examples:
        >>> import sjde_jax as sj
        >>> problem = sj.grid.four_bus()
        >>> print(problem.hypotheses, problem.islanding)
        ('none', '1-2', '2-3', '3-4', '4-1') ()
    """

    model: MultiMatrixGaussian = dataclasses.field(repr=False)
    hypotheses: tuple[str, ...]
    meters: tuple[str, ...]
    buses: tuple[int, ...]
    islanding: tuple[str, ...]
    indistinguishable: tuple[tuple[str, ...], ...]

    def describe(self, result: RunResult | Outcome) -> dict[str, Any]:
        """The result of `run` or `decide` by name: the line that is out, and each bus's angle in degrees."""
        if result.decision < 0:
            raise InputError("result holds no decision, because its input was invalid.")
        angles = dict(zip(self.buses, np.degrees(np.asarray(result.estimate, float)).tolist(), strict=True))
        return {"outage": self.hypotheses[int(result.decision)], "angles_in_degrees": angles}


def outage_problem(
    network: Network,
    meters: str | Sequence[str] = "all",
    lines: Sequence[str] | None = None,
    *,
    noise_var: ArrayLike = 1e-4,
    load_std: float = 0.1,
    means: Annotated[ArrayLike, "J N"] | None = None,
    covs: Annotated[ArrayLike, "J N N"] | None = None,
    max_memory_gib: float = 8,
) -> OutageProblem:
    """Builds the hypotheses for single-line outages.

    Args:
        network: from `read_case`.
        meters: as for `meter_names`.
        lines: the names of the lines that may be out; all by default.
        noise_var: of the meters, in per unit squared; a scalar, [M] or [M, M].
        load_std: the priors come from a DC power flow under each topology, with independent Gaussian loads whose
            standard deviation is this share of their size. The reference buses take up the difference.
        means, covs: priors of your own instead, one for each of the result's `hypotheses`, or one mean [N] for all.
        max_memory_gib: a larger problem is refused.

    Raises:
        InputError: for an unknown meter or line, or for a problem that would need more than `max_memory_gib`.

    Examples:
        >>> import sjde_jax as sj
        >>> buses = [[k, 3 if k == 1 else 1, 50, 0, 0, 0, 1, 1, 0] for k in (1, 2, 3)]
        >>> generators = [[1, 150, 0, 0, 0, 1, 100, 1]]
        >>> branches = [[*ends, 0, 0.1, 0, 0, 0, 0, 0, 0, 1] for ends in ((1, 2), (2, 3), (1, 3))]
        >>> network = sj.grid.read_case({"baseMVA": 100, "bus": buses, "gen": generators, "branch": branches})
        >>> print(sj.grid.outage_problem(network, lines=["1-2", "1-3"]).hypotheses)
        ('none', '1-2', '1-3')
    """
    names, size = meter_names(network, meters), int((~network.is_reference).sum())
    if isinstance(lines, str):
        raise InputError(f"lines must be a list of names. Pass [{lines!r}].")
    asked = range(len(network.lines)) if lines is None else dict.fromkeys(line_index(network, line) for line in lines)
    # At most one line per bus can island the grid, so a hopeless case is refused before each is tried.
    _check_memory(1 + max(len(asked) - size, 1), len(names), size, max_memory_gib)
    islanding = [k for k in asked if network._stranded(k).size]
    outages = [None, *(k for k in asked if k not in islanding)]
    if len(outages) == 1:
        raise InputError("Every outage asked for would island the grid, as in a radial network. Use a meshed one.")
    _check_memory(len(outages), len(names), size, max_memory_gib)
    sums = flow_sums(network, names)
    matrices, offsets = map(np.stack, zip(*(readings(network, sums, k) for k in outages), strict=True))
    if (means is None) != (covs is None):
        raise InputError("means and covs go together. Give both, or neither for priors from the power flow.")
    roots = None
    if means is None:
        means, roots = _power_flow_priors(network, outages, load_std)
    means = checks.as_numbers("means", means)
    means = np.tile(means, (len(outages), 1)) if means.shape == (size,) else means
    checks.with_shape("means", means, (len(outages), size), "no outage first, then the outages that do not island")
    model = MultiMatrixGaussian(matrices, means, covs, noise_var, offsets=offsets, cov_roots=roots)
    hypotheses = (NO_OUTAGE, *(network.lines[k] for k in outages[1:]))  # type: ignore[index]
    prior_covs = np.asarray(model.covs, float) if roots is None else roots @ roots.swapaxes(1, 2)
    groups = tuple(tuple(hypotheses[j] for j in group) for group in _alike(matrices, offsets, means, prior_covs))
    if groups:
        shown = "; ".join(" = ".join(group[:6]) for group in groups[:4])
        warn(f"These meters cannot tell some outages apart: {shown}. See .indistinguishable; add flow meters there.")
    buses = tuple(network.buses[~network.is_reference].tolist())
    return OutageProblem(model, hypotheses, tuple(names), buses, tuple(network.lines[k] for k in islanding), groups)


def _check_memory(hypotheses: int, meters: int, size: int, limit_gib: float) -> None:
    floats = hypotheses * (2 * meters**2 + 5 * meters * size + 4 * size**2)
    gib = _COPIES * floats * real_dtype().itemsize / 2**30
    if gib > checks.as_scalar("max_memory_gib", limit_gib):
        raise InputError(
            f"{hypotheses} or more hypotheses with {meters} meters and {size} angles need about {gib:,.1f} GiB, "
            f"above max_memory_gib = {limit_gib:g}. Pass fewer lines or fewer meters, or raise the limit."
        )


def _power_flow_priors(network: Network, outages: list[Any], load_std: Any) -> tuple[np.ndarray, np.ndarray]:
    """Means and covariance roots of the angles."""
    free = ~network.is_reference
    deviations = checks.non_negative("load_std", checks.as_scalar("load_std", load_std)) * np.abs(network.loads[free])
    sums, solutions = flow_sums(network, [f"P{bus}" for bus in network.buses[free]]), []
    for outage in outages:
        matrix, offset = readings(network, sums, outage)
        try:
            solutions.append(np.linalg.solve(matrix, np.c_[network.injections[free] - offset, np.diag(deviations)]))
        except np.linalg.LinAlgError as error:
            name = NO_OUTAGE if outage is None else network.lines[outage]
            raise InputError(
                f"With outage {name}, reactances cancel and no power flow exists. Leave it out."
            ) from error
    return np.stack(solutions)[..., 0], np.stack(solutions)[..., 1:]


def _alike(matrices: np.ndarray, offsets: np.ndarray, means: np.ndarray, covs: np.ndarray) -> list[list[int]]:
    """Groups with the same mean and covariance of the readings. One generic vector stands for the covariance."""
    probe = np.cos(np.arange(matrices.shape[1]) ** 2 + 0.5)[:, None]
    marks = (matrices @ means[..., None])[..., 0] + offsets, (matrices @ (covs @ (matrices.mT @ probe)))[..., 0]
    both = np.concatenate([mark / (np.abs(mark).max() or 1) for mark in marks], 1)
    first_twin = np.array([np.argmax(np.abs(both - row).max(1) < 1e-9) for row in both])
    return [np.flatnonzero(first_twin == j).tolist() for j in np.flatnonzero(np.bincount(first_twin) > 1)]


def four_bus() -> OutageProblem:
    """The paper's IEEE 4-bus ring with its meters, priors and noise. Its weights are `Weights([0.2] * 5, 0.8)`.

    Examples:
        >>> import sjde_jax as sj
        >>> print(sj.grid.four_bus().model.num_params)
        3
    """
    ring = [(1, 2), (2, 3), (3, 4), (4, 1)]
    tables = {
        "bus": [[bus, 3 if bus == 1 else 1, *[0] * 7] for bus, _ in ring],
        "gen": [],
        "branch": [[*ends, 0, 1, *[0] * 6, 1] for ends in ring],
    }
    return outage_problem(
        network_from_tables("The 4-bus ring", 1.0, tables),
        [name for start, end in ring for name in (f"P{start}", f"P{start}-{end}")],
        noise_var=1.0,
        means=np.outer(np.arange(1, 6) * np.pi / 5, np.ones(3)),
        covs=(np.pi / np.array([3, 4, 5, 6, 2])) ** 2,
    )
