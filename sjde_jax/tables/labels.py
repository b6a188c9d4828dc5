"""Which class each label stands for, however it was typed or saved."""

import collections
import contextlib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sjde_jax._core.errors import InputError, suggestion, warn

LEFT_OUT = -1
# How programs write a missing value. "Na" is sodium, and "null" may be the null hypothesis.
_MISSING = re.compile(r"|NA|na|NULL|NaT|\\N|[-–—?.]+|(?i:-?nan|n[/.]a\.?|<na>|<null>|\(blank\)|#n/a|#[a-z/0]+[!?])")
_MAYBE_MISSING = re.compile(r"(?i)na|none|null|nil|missing|unknown|undefined|unlabell?ed|blank|empty|tbd|-?9{2,}")
_SHORTEST_WORD = 3  # in shorter labels, such as the genotypes AA and Aa, letter case may be the whole difference
_SHORTEST_TYPO = 4
_MOST_COMPARED = 64
_SETTLE = "Correct the labels, or list the classes with classes= (--classes)."


class Classes(NamedTuple):
    names: tuple[str, ...]
    numbers: np.ndarray  # of each trial's class, or LEFT_OUT
    left_out: tuple[str, ...]


def as_labels(labels: Any, count: int, name: str = "labels") -> list[str]:
    """As text, which is empty where there is no label."""
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    is_flat = isinstance(listed, Sequence) and not any(isinstance(label, list | tuple) for label in listed)
    if not is_flat or isinstance(listed, str) or len(listed) != count:
        raise InputError(f"{name} must hold one label for each of the {count} trials, as a number or as text.")
    return [as_label(label) for label in listed]


def as_label(label: Any) -> str:
    label = label.item() if hasattr(label, "item") and label is not np.ma.masked else label
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, str):
        return str(label)
    if label is None or label is np.ma.masked or str(label) in ("nan", "<NA>", "NaT"):
        return ""
    is_whole = isinstance(label, int) or (isinstance(label, float) and label.is_integer())
    return str(int(label)) if is_whole else str(label)


def tidy(text: str) -> str:
    """Without the differences that cannot be seen: Unicode's forms, spaces, and a whole number's ".0"."""
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFC", text) if unicodedata.category(c) != "Cf")
    text = " ".join(text.split())
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0*", text)) else text


def is_missing(text: str) -> bool:
    """A lone dash is not, since it may stand against a plus."""
    return bool(_MISSING.fullmatch(text := tidy(text))) and text != "-"


def spelling_key(label: str) -> str:
    """The same for two ways of writing one label."""
    text = tidy(label)
    with contextlib.suppress(UnicodeError):  # UTF-8 that some program has read as Windows-1252
        text = tidy(text.encode("cp1252").decode())
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    text = quoted[2] if (quoted := re.fullmatch(r"""b?(['"])(.+)\1""", text)) else text
    text = {"true": "1", "false": "0"}.get(text.lower(), text)
    if re.fullmatch(r"[-+]?\d{1,15}(?:[.,]\d+)?(?:[eE][-+]?\d+)?", text):
        return repr(float(text.replace(",", ".")) + 0.0)
    joined = re.sub(r"(?<=[^\W\d_])(?:[ _.-](?=[^\W\d_])|[ _](?=\d))", "", text)
    joined = re.sub(r"(?<=[^\W\d_])[.,;]$", "", joined)
    return joined.casefold() if len(joined) >= _SHORTEST_WORD else joined


def found_classes(labels: list[str]) -> Classes:
    """Sorted: by value if they are numbers, and else alphabetically."""
    counts = collections.Counter(labels)
    missing = {label for label in counts if is_missing(label)}
    if len({spelling_key(label) for label in set(counts) - missing}) < 2:
        for label in sorted(label for label in missing if tidy(label)):
            warn(f"{label!r} looks like a missing label, but is taken for a class, as there are too few others.")
            missing.remove(label)
    name_of = _usual_spellings({label: count for label, count in counts.items() if label not in missing})
    names = sorted(set(name_of.values()))
    with contextlib.suppress(ValueError):
        names = sorted(names, key=float)
    for doubt in _doubts(names):
        warn(f"{doubt} {_SETTLE}")
    return _numbered(labels, names, name_of)


def _usual_spellings(counts: dict[str, int]) -> dict[str, str]:
    key = spelling_key if len(set(map(spelling_key, counts))) > 1 else tidy
    groups = collections.defaultdict(list)
    for label in sorted(counts, key=lambda label: (label != tidy(label), -counts[label], label.swapcase())):
        groups[key(label)].append(label)
    for spellings in (group for group in groups.values() if len(set(map(tidy, group))) > 1):
        warn(f"The labels {_listed(spellings)} are taken for one class, {spellings[0]!r}. {_SETTLE}")
    return {label: spellings[0] for spellings in groups.values() for label in spellings}


def _doubts(names: list[str]) -> Iterator[str]:
    """Among two classes there is none, since both are needed."""
    if not 2 < len(names) <= _MOST_COMPARED:
        return
    for name in names:
        if _MAYBE_MISSING.fullmatch(tidy(name)) or (name == "-" and "+" not in names):
            yield f"The label {name!r} is taken for a class, but may stand for a missing label."
    for first, second in itertools.combinations(names, 2):
        if _may_be_twins(first, second):
            yield f"The labels {first!r} and {second!r} are taken for two classes, but may be one."


def _may_be_twins(*names: str) -> bool:
    """Whether they differ only in case, in accents, or by one slip of the keys inside a word."""
    bare = (unicodedata.normalize("NFD", spelling_key(name)).casefold() for name in names)
    short, long = sorted(("".join(c for c in text if not unicodedata.combining(c)) for text in bare), key=len)
    if short == long:
        return True
    at = next((k for k, (one, other) in enumerate(zip(short, long, strict=False)) if one != other), len(short))
    if len(long) < _SHORTEST_TYPO or not (long[at] + short[at : at + 1]).isalpha():
        return False
    is_dropped = short[at:] == long[at + 1 :]
    is_swapped = short[at : at + 2] == long[at : at + 2][::-1] and short[at + 2 :] == long[at + 2 :]
    is_replaced = short[at + 1 :] == long[at + 1 :] != ""  # a last letter may number the classes
    return is_dropped or is_swapped or is_replaced


def known_classes(labels: list[str], names: Sequence[str], may_select: bool = False) -> Classes:
    """Any other label is refused, unless it is missing or `may_select` leaves it out."""
    name_of = {}
    for label in sorted(set(labels)):
        for key in (str, tidy, spelling_key):
            if len(matches := [name for name in names if key(name) == key(label)]) == 1:
                name_of[label] = matches[0]
                break
        else:
            if not (may_select or is_missing(label) or _MAYBE_MISSING.fullmatch(tidy(label))):
                raise InputError(f"The label {label!r} is none of the model's hypotheses. {suggestion(label, names)}")
    return _numbered(labels, names, name_of)


def _numbered(labels: list[str], names: Sequence[str], name_of: dict[str, str]) -> Classes:
    places = {name: j for j, name in enumerate(names)}
    others = collections.Counter(tidy(label) for label in labels if label not in name_of)
    left_out = (
        f"{counted(count, 'trial')} {f'labelled {label!r}' if label else 'with no label'}"
        for label, count in sorted(others.items())
    )
    numbers = np.array([places[name_of[label]] if label in name_of else LEFT_OUT for label in labels], int)
    return Classes(tuple(names), numbers, tuple(left_out))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(map(repr, labels[:8]))
