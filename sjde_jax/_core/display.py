"""Results as small tables: aligned text in a terminal, and HTML in a notebook."""

import html
from typing import Any

import numpy as np

Table = list[list[str]]
_MOST_ROWS = 40


def with_error(result: Any, name: str, index: Any = (), stderr: str | None = None) -> str:
    values, errors = (np.asarray(getattr(result, field))[index] for field in (name, stderr or f"{name}_stderr"))
    return plus_minus(values, errors)


def plus_minus(value: Any, stderr: Any) -> str:
    """The value to two digits of its error, and at least four of its own. A figure that is exact shows no error."""
    if np.ndim(value):
        return np.array2string(np.asarray(value), precision=4, threshold=8)
    resolved = 0 < stderr < abs(value) < np.inf
    digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(stderr)) + 1, 4, 8)) if resolved else 4
    return f"{value:.{digits}g}" + (f" ± {stderr:.2g}" if stderr else "")


def as_text(tables: list[Table]) -> str:
    def aligned(rows: Table) -> str:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    return "\n\n".join(aligned(rows) for rows in tables if rows)


class Tabular:
    """A result that shows itself as tables, each with its headings in the first row."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _short_tables(self) -> list[Table]:
        return [
            rows[:_MOST_ROWS] + [["..."] * len(rows[0])] * (len(rows) > _MOST_ROWS) for rows in self._tables() if rows
        ]

    def __repr__(self) -> str:
        try:
            return as_text(self._short_tables())
        except (TypeError, ValueError, AttributeError, IndexError):  # traced, batched, or holding JAX's placeholders
            return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in vars(self).items() if k[0] != '_')})"

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align: left">{html.escape(cell)}</{tag}>' for cell in row)
                + "</tr>"
            )

        try:
            tables = self._short_tables()
        except (TypeError, ValueError, AttributeError, IndexError):
            return f"<pre>{html.escape(repr(self))}</pre>"
        bodies = (line(rows[0], "th") + "".join(line(row, "td") for row in rows[1:]) for rows in tables)
        return "".join(f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>' for body in bodies)
