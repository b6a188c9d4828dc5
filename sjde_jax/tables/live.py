"""A table that arrives line by line. Each row is read alone, so the result does not depend on how the lines are
timed."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from sjde_jax._core.errors import InputError
from sjde_jax.tables.cells import EMPTY_TEXT, is_number
from sjde_jax.tables.columns import ColumnRoles, Naming, roles_of
from sjde_jax.tables.delimited import COMMENT, TITLE_LINES, delimiter_of, find_header, is_row_of_units, split
from sjde_jax.tables.sheet import Sheet, read_numbers


def steps_in(
    source: str, lines: Iterable[str], naming: Naming, decimal: str | None, header: bool | None
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Each step's y and H, as soon as its line has come."""
    lines = iter(lines)
    names, start, delimiter, first_lines = _heading(source, lines, naming, decimal, header)
    roles: ColumnRoles | None = None
    for number, line in enumerate(itertools.chain(first_lines[start:], lines), start + 1):
        if not line.strip() or COMMENT.match(line):
            continue
        cells = [""] if line.strip() == EMPTY_TEXT else split(line, delimiter)
        if names and roles is None and is_row_of_units(cells):
            continue
        names = names or [f"y{k + 1}" for k in range(len(cells))]
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise InputError(f"{source}, line {number}: there are {len(cells)} cells, but {len(names)} columns.")
        row = Sheet(source, names, start, [number], [[cell] for cell in cells[: len(names)]])
        roles = roles or roles_of(row, naming)
        values = read_numbers(row, roles.y + roles.h, decimal, roles.whole(naming))[0]
        yield values[: len(roles.y)], values[len(roles.y) :].reshape(roles.h_shape) if roles.h else None
    if roles is None:
        raise InputError(f"{source} holds no readings. Add one row per step.")


def _heading(
    source: str, lines: Iterator[str], naming: Naming, decimal: str | None, header: bool | None
) -> tuple[list[str] | None, int, str, list[str]]:
    """As `find_header`, with the lines that it took. They end with the first that has a number in a cell."""
    taken = list[str]()
    for line in itertools.islice(lines, TITLE_LINES):
        taken.append(line)
        cells = [] if COMMENT.match(line) else split(line, delimiter := delimiter_of(line, decimal))
        # A title such as "Run 3" falls into words, of which few are numbers.
        if any(map(is_number, cells)) and (delimiter != " " or not cells[0].isalpha()):
            break
    names, start, delimiter = find_header(source, taken, naming, (), decimal, header)
    if names is None and naming.is_selection:
        raise InputError(f"{source} has no header, so its columns have no names. Add one, or leave out --columns.")
    return names, start + (names is None and bool(header)), delimiter, taken
