"""MATPOWER's .m files, which are programs. They are never run: each statement is recognised, or the file is refused.

`matpowercaseframes` parses the tables. It is shown one cleaned table at a time, because on a whole file it skips the
statements that convert units, and reads tables that are commented out.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax.applications.grid.expressions import COLUMN_NUMBERS, parse, places, value_of
from sjde_jax.applications.grid.network import COLUMNS

_TOKEN = re.compile(
    r"""(?P<comment>^[ \t]*[%\#]\{[ \t]*$[\s\S]*?(?:^[ \t]*[%\#]\}[ \t]*$|\Z) | [%\#].*)
      | (?P<continued>\.\.\..*\n?)
      | (?P<text>(?<![\w\])}.'])'(?:[^'\n]|'')*' | "[^"\n]*")
      | [^\[\](){};,\n%\#'".]+ | [\s\S]""",
    re.MULTILINE | re.VERBOSE,
)
_CONTINUED = "\f"  # stands for a line end that does not end the statement
_IGNORED = re.compile(
    r"define_constants|\[[\w\s,~]*\]\s*=\s*idx_\w+(\(\))?|end|endfunction|(disp|fprintf|warning)\(.*\)", re.DOTALL
)
_ASSIGNMENT = re.compile(r"((\w+)(?:\.\w+)?)([^=]*)=(?!=)(.+)", re.DOTALL)
_OPENS, _CLOSES = re.compile(r"(if|for|while|switch|try)\b"), re.compile(r"end(if|for|while|switch|_try_catch)?")


def parse_case(source: str, text: str) -> tuple[Any, dict[str, Any]]:
    """baseMVA and the tables, after any arithmetic on their columns, such as conversions from ohms and kilowatts."""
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
        elif statement == "return" and all(case.branches):
            break
        else:
            case.apply(line, statement)
    return case.known.get("mpc.baseMVA"), {name: case.known.get(f"mpc.{name}") for name in COLUMNS}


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
        self.known: dict[str, Any] = {}  # None for a variable whose value was not worked out
        self.branches: list[bool] = []  # for each open block, whether its statements count

    def apply(self, line: int, statement: str) -> None:
        statement = re.sub(rf"\b{self.variable}\b(?=\s*[.=])", "mpc", statement)
        if self._follow_branch(statement):
            return
        table = re.fullmatch(r"mpc\.(bus|gen|branch)\s*=\s*\[([^\[\]]*)\]", statement)
        if table:
            first = line + len(re.findall("[\n\f]", statement[: table.start(2)]))
            self.known[f"mpc.{table[1]}"] = self._table(table[1], table[2], first)
        elif not (_IGNORED.fullmatch(statement) or self._assign(statement)) or re.search(
            r"\b(eval\w*|assignin)\b", statement
        ):
            shown = " ".join(statement.split())[:90]
            raise InputError(
                f"{self._source}, line {line}: `{shown}` may change the data, and the file is never run. Load the case "
                "in MATPOWER and save it with savecase, which writes plain tables."
            )

    def _follow_branch(self, statement: str) -> bool:
        """Whether the statement belongs to an `if` whose condition is known, or lies in a branch that is not taken."""
        is_live = all(self.branches)
        if self.branches and _CLOSES.fullmatch(statement):
            self.branches.pop()
        elif self.branches and re.match(r"else(if)?\b", statement) and all(self.branches[:-1]):
            self.branches[-1] = not self.branches[-1]
            return statement == "else"
        elif _OPENS.match(statement):
            condition = value_of(parse(statement[2:]), self.known) if is_live and statement.startswith("if") else None
            self.branches.append(condition is not None and bool(np.all(condition)))
            return not is_live or (condition is not None and not np.isnan(condition).any())
        else:
            return not is_live
        return True

    def _assign(self, statement: str) -> bool:
        if not (parts := _ASSIGNMENT.fullmatch(statement)):
            return False
        name, variable, subscript, value = parts[1], parts[2], parts[3].strip(), value_of(parse(parts[4]), self.known)
        if name.removeprefix("mpc.") in COLUMNS and variable == "mpc":
            return self._set_columns(name, parse(name + subscript), value)
        if name == "mpc" or variable in COLUMN_NUMBERS or subscript[:1] not in "({.":  # a column number set anew
            return False
        self.known[name] = None if subscript else value
        return name != "mpc.baseMVA" or self.known[name] is not None

    def _set_columns(self, name: str, target: Any, value: Any) -> bool:
        """Whole columns may be set by arithmetic. Those that a DC model does not use may be set in any way."""
        if not isinstance(target, ast.Call) or len(target.args) != 2 or self.known.get(name) is None:
            return False
        try:
            table = self.known[name]
            columns = np.arange(table.shape[1])[places(target.args[1], self.known)]
            if ast.unparse(target.args[0]) != "..." or value is None:
                table[:, columns] = np.nan
                return not set(columns.tolist()) & set(COLUMNS[name.removeprefix("mpc.")].values())
            if name == "mpc.branch" and np.any(np.isfinite(table[:, columns]) & ~np.isfinite(value)):
                raise InputError(
                    f"{self._source}: impedances are in ohms, but baseKV is not positive. Set it for bus 1."
                )
            table[:, columns] = value
        except InputError:
            raise
        except (LookupError, TypeError, ValueError):
            return False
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
