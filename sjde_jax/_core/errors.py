"""The package's error and warning."""

import inspect
import warnings
from pathlib import Path
from traceback import walk_stack

_PACKAGE = str(Path(__file__).parent.parent)


class InputError(ValueError):
    """An argument or a file that cannot be used. The message gives the cause and the remedy."""


class BelowFloorError(InputError):
    """No amount of data brings the cost down to alpha. `floor` is the least cost that data can reach."""

    def __init__(self, message: str, floor: float = float("nan")) -> None:
        super().__init__(message)
        self.floor = floor


class ResultWarning(UserWarning):
    """The result is computed faithfully, but is probably not what was wanted, or is too rough to trust."""


def warn(message: str) -> None:
    """Issues a `ResultWarning` that points at the first caller outside the package."""
    frames = walk_stack(inspect.currentframe())
    depth = next((k for k, (frame, _) in enumerate(frames) if not frame.f_code.co_filename.startswith(_PACKAGE)), 1)
    warnings.warn(message, ResultWarning, stacklevel=depth + 1)
