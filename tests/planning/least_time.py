"""The least mean time of any rule for point hypotheses in unit noise, by dynamic programming on the sum of readings."""

import numpy as np
from scipy import optimize, special
from scipy.stats import norm


def least_mean_time(means, errors, looks, time_weights=None):
    """The largest Lagrangian. Values are per unit of the summed likelihoods, on a grid of the sum."""
    means, errors = np.array(means, float), np.array(errors, float)
    shares = np.ones(len(means)) if time_weights is None else np.array(time_weights, float)
    shares, bounded, last = shares / shares.sum(), np.isfinite(errors), looks[-1]
    sums = np.linspace(-1, 1, 801) * (abs(means).max() * last + 5 * last**0.5)
    edges, gaps = np.r_[-np.inf, (sums[1:] + sums[:-1]) / 2, np.inf], np.diff(looks, prepend=0)
    moves = {g: [np.diff(norm.cdf(edges, sums[:, None] + m * g, g**0.5)) for m in means] for g in set(gaps)}

    def lagrangian(logs):
        prices = np.zeros(len(means))
        prices[bounded] = np.exp(logs) / errors[bounded]
        going_on = np.inf
        for time, gap in zip(looks[::-1], gaps[::-1], strict=True):
            now, before = (
                special.softmax(np.outer(means, sums) - t * means[:, None] ** 2 / 2, 0) for t in (time, time - gap)
            )
            value = np.minimum(prices @ now - (prices[:, None] * now).max(0), going_on)
            going_on = gap * shares @ before + sum(
                q * (move @ value) for q, move in zip(before, moves[gap], strict=True)
            )
        return len(means) * going_on[len(sums) // 2] - np.exp(logs).sum()

    start = np.full(bounded.sum(), np.log(last / 20))
    return -optimize.minimize(
        lambda x: -lagrangian(x), start, method="Nelder-Mead", options={"fatol": 1e-3, "xatol": 0.02}
    ).fun
