"""Meters and the DC measurement matrix. "P4" is the injection at bus 4, and "P4-7" the flow from bus 4 to bus 7."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sjde_jax._core import checks
from sjde_jax._core.errors import InputError, suggestion
from sjde_jax.applications.grid.network import Network

MAX_MATRIX_BYTES = 2**32


def meter_names(network: Network, meters: str | Sequence[str] = "all") -> list[str]:
    """The rows of the measurement matrix: "all", "injections", "flows", or a list of names, which is returned.

    Raises:
        InputError: if `meters` is none of these.

    Examples:
        >>> import sjde_jax as sj
        >>> buses = [[k, 3 if k == 1 else 1, 50, 0, 0, 0, 1, 1, 0] for k in (1, 2, 3)]
        >>> generators = [[1, 150, 0, 0, 0, 1, 100, 1]]
        >>> branches = [[*ends, 0, 0.1, 0, 0, 0, 0, 0, 0, 1] for ends in ((1, 2), (2, 3), (1, 3))]
        >>> network = sj.grid.read_case({"baseMVA": 100, "bus": buses, "gen": generators, "branch": branches})
        >>> print(sj.grid.meter_names(network, "flows"))
        ['P1-2', 'P2-3', 'P1-3']
    """
    checks.as_instance("network", network, Network, "the result of sj.grid.read_case")
    if not isinstance(meters, str):
        if not hasattr(meters, "__len__") or not len(meters):
            raise InputError('meters is empty. Give "all", "injections", "flows" or a list such as ["P1", "P1-2"].')
        return [str(name) for name in meters]
    choice = checks.as_choice("meters", meters, ("all", "injections", "flows"))
    injections, flows = [f"P{bus}" for bus in network.buses], [f"P{line}" for line in network.lines]
    return {"all": injections + flows, "injections": injections, "flows": flows}[choice]


def find_lines(network: Network) -> dict[str, tuple[int, int]]:
    """Each line's position and sign, under its name and its name reversed."""
    found = {}
    for k, name in enumerate(network.lines):
        pair, mark, circuit = name.partition("#")
        found["-".join(reversed(pair.split("-"))) + mark + circuit] = (k, -1)
        found[name] = (k, 1)
    return found


def line_index(network: Network, name: str) -> int:
    lines = find_lines(network)
    if name not in lines:
        raise InputError(f"There is no line {name!r} in service. {suggestion(str(name), network.lines)}")
    return lines[name][0]


def flow_sums(network: Network, meters: Any) -> Any:
    """Sparse [meters, lines]: each reading as a signed sum of line flows."""
    names, count = meter_names(network, meters), len(network.buses)
    rows = {f"P{bus}": (k, 1) for k, bus in enumerate(network.buses)}
    rows |= {f"P{name}": (count + k, sign) for name, (k, sign) in find_lines(network).items()}
    for name in names:
        if name not in rows:
            raise InputError(f"There is no meter {name!r} on the buses and lines in service. {suggestion(name, rows)}")
    positions, signs = np.array([rows[name] for name in names]).T
    everything = sparse.vstack([network._incidence.T, sparse.eye_array(len(network.lines))]).tocsr()
    return sparse.diags_array(signs.astype(float)) @ everything[positions]


def readings(network: Network, sums: Any, outage: int | None) -> tuple[np.ndarray, np.ndarray]:
    """H and c with readings = H (angles of the non-reference buses) + c, with one line out or none."""
    size = 8 * sums.shape[0] * len(network.buses)
    if size > MAX_MATRIX_BYTES:
        raise InputError(f"The measurement matrix would take {size / 2**30:.0f} GiB. Use fewer meters or buses.")
    susceptances = np.where(np.arange(len(network.lines)) == outage, 0, network.susceptances)
    matrix = (sums @ sparse.diags_array(susceptances) @ network._incidence).toarray()
    fixed = network.is_reference
    return matrix[:, ~fixed], matrix[:, fixed] @ network.angles[fixed] - sums @ (susceptances * network.shifts)


def measurement_matrix(network: Network, meters: str | Sequence[str] = "all", outage: str | None = None) -> np.ndarray:
    """The DC measurement matrix in per unit, in float64.

    Rows follow `meter_names`: by default injections in bus order, then in-service branch flows in file order. Columns
    are the angles of the non-reference buses in bus order. With the line `outage` out, its flow meter reads zero.

    Raises:
        InputError: for a meter or a line that the network does not have.

    Examples:
        >>> import sjde_jax as sj
        >>> buses = [[k, 3 if k == 1 else 1, 50, 0, 0, 0, 1, 1, 0] for k in (1, 2, 3)]
        >>> generators = [[1, 150, 0, 0, 0, 1, 100, 1]]
        >>> branches = [[*ends, 0, 0.1, 0, 0, 0, 0, 0, 0, 1] for ends in ((1, 2), (2, 3), (1, 3))]
        >>> network = sj.grid.read_case({"baseMVA": 100, "bus": buses, "gen": generators, "branch": branches})
        >>> print(sj.grid.measurement_matrix(network, ["P2-3"]))
        [[ 10. -10.]]
    """
    return readings(network, flow_sums(network, meters), None if outage is None else line_index(network, outage))[0]
