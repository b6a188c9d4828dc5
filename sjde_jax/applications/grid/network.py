"""The DC model of a network, in per unit and radians."""

import dataclasses
import functools
from collections import Counter
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from sjde_jax._core.errors import InputError

# The columns of MATPOWER's tables that a DC model uses, counted from 0.
COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2, "GS": 4, "VA": 8},
    "gen": {"GEN_BUS": 0, "PG": 1, "GEN_STATUS": 7},
    "branch": {"F_BUS": 0, "T_BUS": 1, "BR_X": 3, "TAP": 8, "SHIFT": 9, "BR_STATUS": 10},
}
_GENERATOR, _REFERENCE, _ISOLATED = 2, 3, 4


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """The buses and branches in service, in the file's order. `read_case` makes one.

    Attributes:
        buses: their numbers in the file.
        is_reference: whether each bus's angle is fixed.
        angles: as in the file; only those of reference buses are used.
        loads: real power demand.
        injections: generation less demand and shunt losses.
        lines: names such as "4-7"; a second circuit between the same buses is "4-7#2".
        ends: [lines, 2], the from and to bus as positions in `buses`.
        susceptances: 1 / (reactance x tap ratio).
        shifts: phase shifts.

    Examples:
        >>> import sjde_jax as sj
        >>> buses = [[k, 3 if k == 1 else 1, 50, 0, 0, 0, 1, 1, 0] for k in (1, 2, 3)]
        >>> generators = [[1, 150, 0, 0, 0, 1, 100, 1]]
        >>> branches = [[*ends, 0, 0.1, 0, 0, 0, 0, 0, 0, 1] for ends in ((1, 2), (2, 3), (1, 3))]
        >>> network = sj.grid.read_case({"baseMVA": 100, "bus": buses, "gen": generators, "branch": branches})
        >>> print(network.buses, network.is_reference)
        [1 2 3] [ True False False]
    """

    buses: np.ndarray
    is_reference: np.ndarray
    angles: np.ndarray
    loads: np.ndarray
    injections: np.ndarray
    lines: tuple[str, ...]
    ends: np.ndarray
    susceptances: np.ndarray
    shifts: np.ndarray

    def __repr__(self) -> str:
        return f"Network({len(self.buses)} buses, {len(self.lines)} lines)"

    @functools.cached_property
    def _incidence(self) -> csr_array:
        """[lines, buses]: 1 at the from bus and -1 at the to bus."""
        count = len(self.lines)
        entries = np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), self.ends.ravel())
        return coo_array(entries, shape=(count, len(self.buses))).tocsr()

    def _stranded(self, outage: int | None = None) -> np.ndarray:
        """The buses with no path to a reference bus."""
        ends, size = np.delete(self.ends, [] if outage is None else [outage], 0), len(self.buses)
        islands = connected_components(coo_array((np.ones(len(ends)), ends.T), shape=(size, size)), directed=False)[1]
        return self.buses[~np.isin(islands, islands[self.is_reference])]


def network_from_tables(source: str, base_mva: Any, tables: dict[str, Any]) -> Network:
    bus, gen, branch = (_columns(source, name, tables.get(name)) for name in COLUMNS)
    base = np.ravel(base_mva)
    if base.shape != (1,) or base.dtype.kind not in "iuf" or not 0 < base[0] < np.inf:
        raise InputError(f"{source}: baseMVA is {base_mva}, but must be one positive number.")
    numbers = bus["BUS_I"].astype(int)
    repeated = [number for number, count in Counter(numbers.tolist()).items() if count > 1]
    if repeated or np.any(numbers != bus["BUS_I"]):
        raise InputError(f"{source}: bus numbers must be whole and unique. Repeated: {repeated[:5]}.")
    is_live = bus["BUS_TYPE"] != _ISOLATED
    positions = dict(zip(numbers.tolist(), np.where(is_live, np.cumsum(is_live) - 1, -1).tolist(), strict=True))

    def locate(table: str, wanted: np.ndarray) -> np.ndarray:
        for row, number in enumerate(wanted.tolist(), 1):
            if number not in positions:
                raise InputError(f"{source}: row {row} of {table} names bus {number:g}, which is not in the bus table.")
        return np.array([positions[number] for number in wanted.tolist()], int)

    ends = np.stack([locate("branch", branch[end]) for end in ("F_BUS", "T_BUS")], 1)
    in_service = (branch["BR_STATUS"] > 0) & (ends >= 0).all(1)
    names = np.array(_line_names(branch["F_BUS"], branch["T_BUS"]), str)
    if (shorted := names[in_service & (branch["BR_X"] == 0)]).size:
        raise InputError(f"{source}: branch {shorted[0]} has zero reactance. Merge its buses, or give it a small one.")
    taps = np.where(branch["TAP"] == 0, 1, branch["TAP"])
    sites = locate("gen", gen["GEN_BUS"])
    generation = np.bincount(np.maximum(sites, 0), gen["PG"] * (gen["GEN_STATUS"] > 0) * (sites >= 0), is_live.sum())
    # As in MATPOWER's bustypes, a reference needs a running generator, and else the first bus with one takes its place.
    kinds, generates = bus["BUS_TYPE"][is_live], np.isin(np.arange(is_live.sum()), sites[gen["GEN_STATUS"] > 0])
    is_reference, stand_ins = kinds == _REFERENCE, np.flatnonzero(generates & (kinds == _GENERATOR))
    if (is_reference & generates).any():
        is_reference &= generates
    elif is_reference.any() and len(stand_ins):
        is_reference = np.arange(len(kinds)) == stand_ins[0]
    network = Network(
        buses=numbers[is_live],
        is_reference=is_reference,
        angles=np.radians(bus["VA"][is_live]),
        loads=bus["PD"][is_live] / base[0],
        injections=(generation - (bus["PD"] + bus["GS"])[is_live]) / base[0],
        lines=tuple(names[in_service].tolist()),
        ends=ends[in_service],
        susceptances=1 / (branch["BR_X"] * taps)[in_service],
        shifts=np.radians(branch["SHIFT"][in_service]),
    )
    if network.is_reference.all() or not network.is_reference.any():
        raise InputError(f"{source}: a network needs a reference bus (type 3) and at least one other. Set the types.")
    if (stranded := network._stranded()).size:
        raise InputError(
            f"{source}: buses {stranded[:5].tolist()} have no path to a reference bus with a running generator. Mark "
            "them type 4."
        )
    return network


def _columns(source: str, name: str, table: Any) -> dict[str, np.ndarray]:
    if table is None:
        raise InputError(f"{source} has no {name} table. It must be a MATPOWER case with bus, gen and branch.")
    width = max(COLUMNS[name].values()) + 1
    try:
        array = np.atleast_2d(np.asarray(table, float)) if np.size(table) else np.zeros((0, width))
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: the {name} table is not a rectangular table of numbers.") from error
    if array.ndim != 2 or array.shape[1] < width:
        raise InputError(f"{source}: the {name} table has shape {array.shape}, but needs at least {width} columns.")
    for column, k in COLUMNS[name].items():
        # An infinite reactance is an open branch; any other infinity or NaN would spoil the model.
        wrong = np.flatnonzero(~np.isfinite(array[:, k]) & ~((column == "BR_X") & np.isinf(array[:, k])))
        if wrong.size:
            raise InputError(f"{source}: {column} in row {wrong[0] + 1} of {name} is not a finite number.")
    columns = {column: array[:, k] for column, k in COLUMNS[name].items()}
    if name == "branch":
        columns["BR_STATUS"] = columns["BR_STATUS"] * np.isfinite(columns["BR_X"])
    return columns


def _line_names(starts: np.ndarray, ends: np.ndarray) -> list[str]:
    """Circuits are counted over the whole file, so a name does not depend on what is in service."""
    seen: Counter[frozenset[float]] = Counter()
    names = []
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        seen[pair := frozenset((start, end))] += 1
        names.append(f"{start:.0f}-{end:.0f}" + (f"#{seen[pair]}" if seen[pair] > 1 else ""))
    return names
