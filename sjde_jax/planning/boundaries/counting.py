"""Checks the figures that the posteriors claim against those that are counted on the same paths.

They differ if a user's likelihood does not describe the user's simulator.
"""

import numpy as np

from sjde_jax.cost.operating_point import mean_and_stderr
from sjde_jax.decision.truths import error_matrix
from sjde_jax.sequential.tally import Tally

_STDERRS = 4.5  # which chance exceeds in about one figure in 100,000
_TOLERATED = 0.03  # of a figure, which quadrature alone might be off by


def disagreement(tally: Tally, bounds_losses: bool) -> str | None:
    """The clearest one in words, if there is any."""
    if (counted := tally.counted) is None:
        return None
    errors = [(one.replicates("mass") * error_matrix(len(tally.counts))).sum(-1).mean(0) for one in (tally, counted)]
    # If the posteriors are right, the errors are a Poisson count. One more allows for its skew when they are few.
    figures = {"error": (*errors, np.sqrt(errors[0] * counted.counts + 1) / counted.counts)}
    if bounds_losses:
        claimed, found = (one.replicates("loss").sum(-1) for one in (tally, counted))
        figures["mse"] = claimed.mean(0), found.mean(0), mean_and_stderr(found - claimed)[1]
    for name, (claimed, found, stderrs) in figures.items():
        excess = abs(found - claimed) / np.maximum(_STDERRS * stderrs, _TOLERATED * claimed)
        if (excess := np.nan_to_num(excess)).max() > 1:
            i = int(excess.argmax())
            return (
                f"The model's log_likelihood disagrees with its observe: the posteriors put {name}[{i}] at "
                f"{claimed[i]:.3g}, but counting gives {found[i]:.3g}. So the verdict is by counting alone. Correct "
                "the model. Until then the plan is slower than it need be, and its lower bound and prices are wrong."
            )
    return None
