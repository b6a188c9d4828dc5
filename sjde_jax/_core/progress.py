"""Progress bars for long work."""

import sys
import warnings
from typing import Any


def progress_bar(total: int, label: str, enabled: bool) -> Any:
    """A bar on standard error that appears after two seconds, in terminals and notebooks but not in logs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and then uses a text bar, which is fine
        from tqdm.auto import tqdm

    shown = enabled and ("ipykernel" in sys.modules or sys.stderr.isatty())
    return tqdm(total=total, desc=label, disable=not shown, delay=2, leave=False)
