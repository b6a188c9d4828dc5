"""MATPOWER's .m files, which are programs. They are never run: each statement is recognised, or the file is refused.

`matpowercaseframes` parses the tables. It is shown one cleaned table at a time, because on a whole file it skips the
statements that convert units, and reads tables that are commented out.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax.applications.grid.network import COLUMNS

_TOKEN = re.compile(
    r"""(?P<comment>^[ \t]*[%\#]\{[ \t]*$[\s\S]*?(?:^[ \t]*[%\#]\}[ \t]*$|\Z) | [%\#].*)
      | (?P<continued>\.\.\..*\n?)
      | (?P<text>(?<![\w\])}.'])'(?:[^'\n]|'')*' | "[^"\n]*")
      | [^\[\](){};,\n%\#'".]+ | [\s\S]""",
    re.MULTILINE | re.VERBOSE,
)
_NUMBER = r"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
_CONTINUED = "\f"  # stands for a line end that does not end the statement
_IGNORED = re.compile(r"define_constants|\[[\w ]*\]=idx_(bus|brch|gen|cost)(\(\))?|end|endfunction")
_BASES = {"Vbase": r"mpc\.bus\(1 BASE_KV\)\*(1e3|1000)", "Sbase": r"mpc\.baseMVA\*(1e6|1000000)"}
_FROM_OHMS = re.compile(r"(mpc\.branch\(: \[BR_R BR_X\]\))=\1/\(Vbase\^2/Sbase\)")
_FROM_KILOWATTS = re.compile(r"(mpc\.bus\(: \[PD QD\]\))=\1/(1e3|1000)")
_BASE_KV, _BR_R, _QD = 9, 2, 3


def parse_case(source: str, text: str) -> tuple[Any, dict[str, np.ndarray]]:
    """baseMVA and the tables, after the standard conversions from ohms and kilowatts."""
    case = _Case(source)
    for number, (line, statement) in enumerate(_statements(source, text)):
        if header := re.match(r"function\b\s*(\w*)", statement):
            if number > 0:
                break  # a helper function; a call to it would have been refused
            if not header[1]:
                raise InputError(
                    f"{source}, line {line}: this is a version 1 case. Convert it with MATPOWER's savecase."
                )
            case.variable = header[1]
        elif statement == "return":
            break
        else:
            case.apply(line, statement)
    return case.base_mva, case.tables


def _statements(source: str, text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments and with its strings emptied, and the line that it starts on."""
    parts: list[str] = []
    depth, line, start = 0, 1, 1
    for token in _TOKEN.finditer(text + "\n"):
        piece = token[0]
        if token.lastgroup == "comment":
            parts += ["\n" * piece.count("\n")] if depth else []
        elif piece in ";,\n" and depth == 0:
            if statement := "".join(parts).strip():
                yield start, statement
            parts = []
        elif parts or piece.strip():
            start = start if parts else line
            depth += (piece in "[({") - (piece in "])}")
            parts.append({"continued": _CONTINUED, "text": "''"}.get(token.lastgroup or "", piece))
        line += piece.count("\n")
    if depth:
        raise InputError(f"{source}, line {start}: a bracket here is never closed. The file may be cut short.")


class _Case:
    def __init__(self, source: str) -> None:
        self.variable, self._source = "mpc", source
        self.base_mva: float | None = None
        self.tables: dict[str, np.ndarray] = {}
        self._bases: dict[str, float] = {}

    def apply(self, line: int, statement: str) -> None:
        statement = re.sub(rf"\b{self.variable}\.", "mpc.", statement)
        table = re.fullmatch(r"mpc\.(bus|gen|branch)\s*=\s*\[([^\[\]]*)\]", statement)
        if table:
            first = line + len(re.findall("[\n\f]", statement[: table.start(2)]))
            self.tables[table[1]] = self._table(table[1], table[2], first)
        elif not self._apply_other(_canonical(statement)):
            shown = " ".join(statement.split())[:90]
            raise InputError(
                f"{self._source}, line {line}: `{shown}` may change the data, and the file is never run. Load the case "
                "in MATPOWER and save it with savecase, which writes plain tables."
            )

    def _apply_other(self, statement: str) -> bool:
        name, _, value = statement.partition("=")
        bus, branch = self.tables.get("bus"), self.tables.get("branch")
        if name == "mpc.baseMVA" and (quotient := re.fullmatch(rf"({_NUMBER})(?:/({_NUMBER}))?", value)):
            self.base_mva = float(quotient[1]) / (float(quotient[2] or 1) or np.nan)
        elif name in _BASES and re.fullmatch(_BASES[name], value) and bus is not None and self.base_mva:
            volts = 1e3 * bus[0, _BASE_KV] if bus.shape[1] > _BASE_KV else np.nan
            self._bases[name] = volts if name == "Vbase" else 1e6 * self.base_mva
        elif name in _BASES and re.fullmatch(_NUMBER, value):
            self._bases[name] = float(value)
        elif _FROM_OHMS.fullmatch(statement) and branch is not None and len(self._bases) == 2:
            if not all(base > 0 for base in self._bases.values()):
                raise InputError(
                    f"{self._source}: impedances are in ohms, but baseKV is not positive. Set it for bus 1."
                )
            branch[:, [_BR_R, COLUMNS["branch"]["BR_X"]]] /= self._bases["Vbase"] ** 2 / self._bases["Sbase"]
        elif _FROM_KILOWATTS.fullmatch(statement) and bus is not None:
            bus[:, [COLUMNS["bus"]["PD"], _QD]] /= 1e3
        else:
            unused_field = re.match(r"mpc\.(?!(bus|gen|branch|baseMVA)\b)\w+", name) and value
            # Upper-case names are column numbers, so setting one would change what a conversion does.
            own_number = re.fullmatch(r"(?!mpc$)[a-z]\w*", name) and re.fullmatch(f"-?{_NUMBER}|''", value)
            return bool(unused_field or own_number or _IGNORED.fullmatch(statement))
        return True

    def _table(self, name: str, body: str, line: int) -> np.ndarray:
        try:
            from matpowercaseframes.reader import parse_file
        except ImportError as error:
            raise InputError("Reading .m cases needs matpowercaseframes. Install the grid extra.") from error
        rows: list[str] = []
        lines: list[int] = []
        for text in body.split("\n"):
            found = [row.replace(",", " ").replace(_CONTINUED, " ") for row in text.split(";")]
            rows += [row for row in found if row.strip()]
            lines += [line] * (len(rows) - len(lines))
            line += 1 + text.count(_CONTINUED)
        cells = parse_file(name, "mpc.{} = [\n{}\n];".format(name, "\n".join(rows)))
        if not cells:
            return np.zeros((0, 13))
        for row, line in zip(cells, lines, strict=True):
            if len(row) != len(cells[0]):
                raise InputError(
                    f"{self._source}, line {line}: this {name} row has {len(row)} values, not {len(cells[0])}."
                )
            for k, cell in enumerate(row):
                # An expression is harmless in an unused column, unless spaces in it could shift the columns.
                if isinstance(cell, str) and (k in COLUMNS[name].values() or not re.fullmatch(r"-?\w.*[\w)]", cell)):
                    raise InputError(f"{self._source}, line {line}, column {k + 1}: {cell!r} is not a plain number.")
        return np.array([[np.nan if isinstance(cell, str) else cell for cell in row] for row in cells], float)


def _canonical(statement: str) -> str:
    """One space between items, and none around operators."""
    return re.sub(r" ?([=*/^()]) ?|(?<=\[) | (?=\])", r"\1", " ".join(statement.replace(",", " ").split()))
