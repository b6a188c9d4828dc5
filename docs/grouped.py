"""A Griffe extension. Docstrings may describe several names in one entry, and the reference gives each its own type."""

import re
from typing import Any

import griffe

_GROUPED_ENTRY = re.compile(r"^    (\w+(?:, \w+)+): (.*(?:\n        .*)*)", re.MULTILINE)


def _one_for_each(entry: re.Match[str]) -> str:
    names, text = entry[1].split(", "), entry[2]
    return "\n".join(f"    {name}: {'its standard error.' if name.endswith('_stderr') else text}" for name in names)


class SplitEntries(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _GROUPED_ENTRY.sub(_one_for_each, obj.docstring.value)
