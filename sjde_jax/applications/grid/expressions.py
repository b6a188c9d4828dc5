"""The arithmetic that MATPOWER's case files do on their tables. It is parsed and worked out here, never run."""

import ast
import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# What idx_bus, idx_gen and idx_brch call the columns.
COLUMN_NUMBERS = {
    name: number
    for names in (
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    )
    for number, name in enumerate(names.split(), 1)
}
_CONSTANTS = {"pi": np.pi, "true": 1.0, "false": 0.0, **COLUMN_NUMBERS}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "acos", "asin", "atan", "abs", "exp")}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.Gt: operator.gt,
}
_LONGEST = 1000


def parse(text: str) -> ast.expr | None:
    """MATLAB's syntax as Python's tree, where the two mean the same."""
    if len(text) > _LONGEST or re.search(r"\^[^()*/+]*\^|\*\*|//", text):  # MATLAB groups powers from the left
        return None
    text = re.sub(
        r"\[([\w\s,]*)\]", lambda m: "[" + ",".join(m[1].replace(",", " ").split()) + "]", " ".join(text.split())
    )
    text = re.sub(r"\.([*/^])", r"\1", text).replace("^", "**").replace("~=", "!=").replace(":", "...")
    try:
        return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def value_of(node: ast.expr | None, known: Mapping[str, Any]) -> Any:
    """A number or a table; None if it is anything but arithmetic on what is `known`, such as "pf" or "mpc.bus"."""
    try:
        with np.errstate(all="ignore"):
            return _value(node, {**_CONSTANTS, **known})
    except (LookupError, TypeError, ValueError, RecursionError):
        return None


def _value(node: Any, known: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float()):
            return np.float64(node.value)  # type: ignore[arg-type]
        case ast.Name() | ast.Attribute():
            return np.asarray(known[ast.unparse(node)] + 0.0)
        case ast.List():
            return np.array([_value(item, known) for item in node.elts])
        case ast.UnaryOp():
            return _OPERATORS[type(node.op)](_value(node.operand, known))
        case ast.BinOp() | ast.Compare(ops=[_]):
            kind, other = (node.op, node.right) if isinstance(node, ast.BinOp) else (node.ops[0], node.comparators[0])
            left, right = _value(node.left, known), _value(other, known)
            is_matrix_product = left.size > 1 and right.size > 1 and left.shape[1:] + right.shape[1:] != (1, 1)
            if is_matrix_product and not (isinstance(kind, ast.Add | ast.Sub) and left.shape == right.shape):
                raise ValueError("a matrix product")
            return _OPERATORS[type(kind)](left, right)
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name not in known:
            return _FUNCTIONS[name](_value(argument, known))
        case ast.Call(args=[rows, columns]):
            table = _value(node.func, known)
            return table[places(rows, known)][:, places(columns, known)]
    raise ValueError("not arithmetic")


def places(node: ast.expr, known: Mapping[str, Any]) -> Any:
    """A subscript, counted from 0."""
    if isinstance(node, ast.Constant) and node.value is ...:
        return slice(None)
    numbers = np.ravel(_value(node, {**_CONSTANTS, **known}))
    if np.any(numbers < 1) or np.any(numbers % 1 != 0):
        raise ValueError("not a subscript")
    return numbers.astype(int) - 1
