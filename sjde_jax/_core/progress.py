"""Progress bars for long work."""

import sys
import warnings
from typing import Any

_DELAY = 2  # seconds


def progress_bar(total: int | None, label: str, enabled: bool, unit: str = "it") -> Any:
    """A bar on standard error that appears after a short delay, in terminals and notebooks but not in logs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and then uses a text bar, which is fine
        from tqdm.auto import tqdm

    shown = enabled and ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()))
    return tqdm(total=total, desc=label, unit=unit, disable=not shown, delay=_DELAY, leave=False)
