"""Independent answers in NumPy float64. Nothing here uses the package."""

import numpy as np
from scipy import stats
from scipy.linalg import block_diag


def printed_posterior(means, covs, noise_var, U, v):
    """Proposition 1 as printed, for v [draws, N]: the means [2, draws, N], the MMSEs and L."""
    out, mmse, log_terms = [], [], []
    for mean, cov in zip(means, covs, strict=True):
        precision = np.linalg.inv(cov)
        posterior = np.linalg.inv(U / noise_var + precision)
        pull = v / noise_var + precision @ mean
        out.append(pull @ posterior)
        mmse.append(np.trace(posterior))
        log_det = np.linalg.slogdet(cov)[1] - np.linalg.slogdet(posterior)[1]
        log_terms.append(((out[-1] * pull).sum(-1) - mean @ precision @ mean - log_det) / 2)
    return np.array(out), mmse, np.exp(log_terms[1] - log_terms[0])


def printed_rule(a, b, means, mmse, L):
    """Lemmas 1 and 2 as printed: the decision, both estimates, Δ, and the integrand of Theorem 1."""
    gap = ((means[0] - means[1]) ** 2).sum(-1)
    share = [b[1][j] * L / (b[0][j] + b[1][j] * L) for j in (0, 1)]
    estimates = [(1 - s)[..., None] * means[0] + s[..., None] * means[1] for s in share]
    d = np.array([[mmse[0] + s**2 * gap for s in share], [mmse[1] + (1 - s) ** 2 * gap for s in share]])
    brace = a[0] + b[0][1] * d[0, 1] - b[0][0] * d[0, 0] - (a[1] + b[1][0] * d[1, 0] - b[1][1] * d[1, 1]) * L
    return brace <= 0, estimates, d, np.minimum(brace, 0) + a[1] + b[0][0] * d[0, 0] + b[1][0] * L * d[1, 0]


def stacked_posterior(mean, cov, H, noise_cov, y):
    """Conditioning the joint Gaussian of x and y [..., M], real or complex: mean, covariance and log evidence."""
    S = H @ cov @ H.conj().T + noise_cov
    gain, residual = cov @ H.conj().T @ np.linalg.inv(S), y - H @ mean
    exponent = (residual.conj() * (residual @ np.linalg.inv(S).T)).sum(-1).real + np.linalg.slogdet(S)[1]
    return mean + residual @ gain.T, cov - gain @ H @ cov, -exponent * (1 if np.iscomplexobj(y) else 0.5)


def stack_steps(Hs, noise_cov, ys):
    """One tall system without the missing readings."""
    kept = ~np.isnan(ys.ravel())
    return np.concatenate(Hs)[kept], block_diag(*[noise_cov] * len(Hs))[kept][:, kept], ys.ravel()[kept]


def gaussian(rng, mean, cov, count):
    values, vectors = np.linalg.eigh(cov)
    unit = rng.normal(size=(count, len(mean)))
    if np.iscomplexobj(mean):
        unit = (unit + 1j * rng.normal(size=unit.shape)) / np.sqrt(2)
    return mean + unit @ (vectors * np.sqrt(values.clip(0))).T


def brute_force(means, covs, matrices, noise_cov, a, b, fixed=None, count=200_000):
    """Simulates x and y and scores the realised loss: (value, probs, costs), each as (mean, stderr)."""
    rng, J, b = np.random.default_rng(0), len(means), np.asarray(b)
    decided, losses = [], []
    for true in range(J):
        x = gaussian(rng, means[true], covs[true], count)
        y = x @ matrices[true].T + gaussian(rng, np.zeros(len(noise_cov), x.dtype), noise_cov, count)
        m, P, log_p = zip(*(stacked_posterior(means[i], covs[i], matrices[i], noise_cov, y) for i in range(J)))  # noqa: B905
        q, risks, estimates = np.exp(log_p - np.max(log_p, 0)), [], []
        for j in range(J):
            mix = b[:, j, None] * q + 1e-300 * (np.arange(J) == j)[:, None]
            estimate = (fixed or {}).get(j, (mix[..., None] * m).sum(0) / mix.sum(0)[:, None]) + 0 * x
            delta = [np.trace(P[i]).real + (abs(m[i] - estimate) ** 2).sum(1) for i in range(J)]
            risks.append(sum(q[i] * (a[i] * (i != j) + b[i, j] * delta[i]) for i in range(J)))
            estimates.append(estimate)
        decision = np.argmin(risks, 0)
        decided.append(decision[:, None] == np.arange(J))
        losses.append(decided[-1] * (abs(np.array(estimates)[decision, np.arange(count)] - x) ** 2).sum(1)[:, None])
    value = sum(a[i] * ~decided[i][:, i] + losses[i] @ b[i] for i in range(J))
    return [(x.mean(0), x.std(0) / np.sqrt(count)) for x in (value, np.stack(decided, 1), np.stack(losses, 1))]


def symmetric_cost(U):
    """The paper's example in closed form, for any stack of U."""
    posterior = np.linalg.inv(U + 2 * np.eye(3))
    mmse = np.trace(posterior, axis1=-2, axis2=-1)
    error = stats.norm.sf(np.sqrt(np.maximum(6 - 4 * posterior.sum((-1, -2)), 0)))
    error = np.where(mmse <= 1, error, 1 - error)
    return error + mmse * (1 - error)


def quadrature_cost(x, priors, likelihood, a, b, loss):
    """C for a scalar x on a grid. priors [J, X] and likelihood [statistic, X] are probabilities of grid cells."""
    joint = priors[:, None] * likelihood
    table, evidence = loss(x[None], x[:, None]), joint.sum(2)  # [x, estimate]
    risks = [
        (np.tensordot(np.asarray(b)[:, j], joint, 1) @ table).min(1) + np.dot(a, evidence) - a[j] * evidence[j]
        for j in range(len(a))
    ]
    return np.min(risks, 0).sum()
