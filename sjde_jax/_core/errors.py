"""The package's error and warning."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from traceback import walk_stack

_PACKAGE = str(Path(__file__).parent.parent)


class InputError(ValueError):
    """An argument or a file that cannot be used. The message gives the cause and the remedy.

    Examples:
        >>> import sjde_jax as sj
        >>> try:
        ...     sj.Targets(error=5)
        ... except sj.InputError as error:
        ...     print(error)
        error = 5 exceeds 1. Give probabilities, not percentages.
    """


class BelowFloorError(InputError):
    """No amount of data brings the cost down to alpha. `floor` is the least cost that data can reach.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> model, weights = sj.LinearGaussian([0, 1], covs=0.1), sj.Weights([1, 1], b=1)
        >>> try:
        ...     sj.simulate(jax.random.key(0), model, weights, alpha=0.01, design=1.0)
        ... except sj.BelowFloorError as error:
        ...     print(f"{error.floor:.2f}")
        0.11
    """

    def __init__(self, message: str, floor: float = float("nan")) -> None:
        super().__init__(message)
        self.floor = floor


class ResultWarning(UserWarning):
    """The result is computed faithfully, but is probably not what was wanted, or is too rough to trust.

    Examples:
        >>> import warnings, jax, numpy as np, sjde_jax as sj
        >>> plan = sj.plan(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), sj.Targets(error=0.1), 1.0, 20)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = plan.run(np.full(20, 999.0))
        >>> print(result.outlier, caught[0].category is sj.ResultWarning)
        True True
    """


def warn(message: str) -> None:
    """Issues a `ResultWarning` that points at the first caller outside the package."""
    frames = walk_stack(inspect.currentframe())
    depth = next((k for k, (frame, _) in enumerate(frames) if not frame.f_code.co_filename.startswith(_PACKAGE)), 1)
    warnings.warn(message, ResultWarning, stacklevel=depth + 1)


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    by_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_case, 1)
    return f"Did you mean {by_case[close[0]]!r}?" if close else f"Use one of {', '.join(known[:16])}."
