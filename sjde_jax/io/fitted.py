"""The problem file of a fitted model."""

import json
from typing import Any

from sjde_jax._core.types import DesignLike
from sjde_jax.io.problem import FORMAT_VERSION
from sjde_jax.models.base import Model
from sjde_jax.models.storage import NAMES, arguments_of


def problem_text(model: Model, design: DesignLike, max_time: int, error: float) -> str:
    """`design` is H, or H_1..H_T stacked, or None if the trials do not share one."""
    arguments = arguments_of(model) or {}
    lines = [
        f"format_version = {FORMAT_VERSION}",
        *(f"{name} = {_toml(arguments.pop(name))}" for name in NAMES if name in arguments),
        f"max_time = {max_time}",
        'stop_on = "readings"',
    ]
    lines += ["", "[model]", *(f"{name} = {_toml(value)}" for name, value in arguments.items())]
    lines += ["", "[targets]  # yours to set", f"error = {error}", ""]
    if design is None:
        return "\n".join(
            [*lines, "# The trials do not share their H. Add a [design] that describes those to come.", ""]
        )
    return "\n".join([*lines, "[design]", 'kind = "fixed"', f"H = {_toml(design)}", ""])


def _toml(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return "[" + (",\n  " if isinstance(value[0], list) else ", ").join(map(_toml, value)) + "]"
    text = json.dumps(f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else value, ensure_ascii=False)
    return text.replace("\x7f", "\\u007f")
