"""Oracles for tests on successes and failures. A prior is a chance, or ["beta", a, b]."""

import itertools

import numpy as np
from scipy import optimize, sparse, special


def path_probability(prior, time, successes):
    """Of one sequence of outcomes."""
    if np.isscalar(prior):
        return prior**successes * (1 - prior) ** (time - successes)
    _, a, b = prior
    return np.exp(special.betaln(a + successes, b + time - successes) - special.betaln(a, b))


def posterior_moments(prior, time, successes):
    if np.isscalar(prior):
        return prior + 0.0 * successes, 0.0 * successes
    mean = (prior[1] + successes) / (prior[1] + prior[2] + time)
    return mean, mean * (1 - mean) / (prior[1] + prior[2] + time + 1)


def all_paths(length):
    return np.array(list(itertools.product([0.0, 1.0], repeat=length)))


def figures_over(paths, result, prior, count):
    """The probability of each of `count` decisions, the mean time and the MSE, from a result for every path."""
    length, successes = paths.shape[1], paths.sum(1)
    chances, (mean, variance) = path_probability(prior, length, successes), posterior_moments(prior, length, successes)
    losses = (np.asarray(result.estimate, float)[:, 0] - mean) ** 2 + variance
    return np.bincount(result.decision, chances, count), chances @ np.asarray(result.time), chances @ losses


def least_mean_time(priors, errors, looks, time_weights, mse=None, is_randomised=True):
    """By a linear programme over the share of the paths to each (time, successes) that takes each action.

    `mse` bounds that of the last hypothesis. Without randomising, a binary variable picks each node's action.
    """
    count = len(priors)
    times, sums = np.array([(t, s) for t in range(looks[-1] + 1) for s in range(t + 1)]).T
    masses = np.array([special.comb(times, sums) * path_probability(prior, times, sums) for prior in priors])
    nodes, later, is_look = len(times), np.flatnonzero(times), np.isin(times, looks)
    # The variables are [decision or going on, node]. What reaches a node came from the two before it.
    arrivals = sparse.lil_array((nodes, nodes))
    for node, time, total in zip(later, times[later], sums[later], strict=True):
        arrivals[node, node - time - 1] += total / time
        arrivals[node, node - time] += 1 - total / time
    flow = sparse.hstack([sparse.eye_array(nodes)] * count + [sparse.eye_array(nodes) - arrivals])
    upper = np.r_[np.tile(is_look, count), times < looks[-1]]

    def on_stops(values):
        return np.r_[np.broadcast_to(values, (count, nodes)).ravel(), np.zeros(nodes)]

    ratios = [on_stops((np.arange(count) != i)[:, None] * masses[i] / e) for i, e in enumerate(errors) if e]
    ratios += [on_stops(masses[-1] * posterior_moments(priors[-1], times, sums)[1] / mse)] if mse else []
    costs = on_stops(np.average(masses, 0, time_weights) * times)
    rows = [(flow, times == 0, times == 0), (sparse.csr_array(np.array(ratios)), 0, 1)]
    if is_randomised:
        return optimize.milp(costs, bounds=(0, upper), constraints=rows).fun
    size, own = len(costs), sparse.eye_array(len(costs))
    rows = [(sparse.hstack([matrix, 0 * matrix]), *limits) for matrix, *limits in rows]
    rows.append((sparse.hstack([own, -own]), -np.inf, 0))
    rows.append((sparse.hstack([0 * flow] + [sparse.eye_array(nodes)] * (count + 1)), 0, 1))
    options = {"integrality": np.repeat([0, 1], size), "bounds": (0, np.tile(upper, 2)), "constraints": rows}
    return optimize.milp(np.r_[costs, np.zeros(size)], **options).fun
