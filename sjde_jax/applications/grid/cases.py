"""Networks from MATPOWER files and PYPOWER dicts."""

from collections.abc import Mapping
from pathlib import Path

from sjde_jax._core import matlab
from sjde_jax._core.errors import InputError
from sjde_jax._core.text import read_text
from sjde_jax._core.types import ArrayLike, PathLike
from sjde_jax.applications.grid.matpower import parse_case
from sjde_jax.applications.grid.network import Network, network_from_tables

MAX_CASE_BYTES = 2**26


def read_case(case: PathLike | Mapping[str, ArrayLike]) -> Network:
    """Reads the path of a MATPOWER `.m` or `.mat` file, or a PYPOWER dict. A `.m` file is never executed.

    Raises:
        InputError: if a table is missing or malformed, or a file holds a statement that is not understood.

    Examples:
        >>> import sjde_jax as sj
        >>> buses = [[k, 3 if k == 1 else 1, 50, 0, 0, 0, 1, 1, 0] for k in (1, 2, 3)]
        >>> generators = [[1, 150, 0, 0, 0, 1, 100, 1]]
        >>> branches = [[*ends, 0, 0.1, 0, 0, 0, 0, 0, 0, 1] for ends in ((1, 2), (2, 3), (1, 3))]
        >>> network = sj.grid.read_case({"baseMVA": 100, "bus": buses, "gen": generators, "branch": branches})
        >>> print(network.lines)
        ('1-2', '2-3', '1-3')
    """
    if isinstance(case, Mapping):
        return network_from_tables("The case", case.get("baseMVA"), dict(case))
    suffix = Path(case).suffix.lower() if isinstance(case, str | Path) else None
    if suffix == ".m":
        return network_from_tables(str(case), *parse_case(str(case), read_text(case, MAX_CASE_BYTES)))
    if suffix != ".mat":
        raise InputError(f"case = {case!r:.80} is not known. Give the path of a .m or .mat file, or a PYPOWER dict.")
    variables = matlab.read_mat(case)
    structs = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{case} holds several cases: {', '.join(structs)}. Name the one to use mpc.")
    tables = structs.get("mpc", next(iter(structs.values()), variables))
    return network_from_tables(str(case), tables.get("baseMVA"), tables)
