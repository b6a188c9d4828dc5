"""Classes as users wrote them against the releases. They must go on working as they are, so do not update them."""

import jax
import jax.numpy as jnp
import numpy as np

import sjde_jax as sj


class Streak(sj.Rule):
    """Stops once the decision has been likely for two steps in a row, and reports a statistic as its estimate."""

    def __init__(self, level):
        self.level = level

    def init(self):
        return jnp.int32(0)

    def step(self, state, time, belief):
        state = jnp.where(belief.probs.max() >= self.level, state + 1, 0)
        return state, state >= 2

    def decide(self, state, belief):
        return belief.decision, belief.estimate + belief.log_evidence[1] - belief.log_evidence[0]


class Tone(sj.LinearGaussian):
    H_shape = ()

    def __init__(self, frequency, power):
        super().__init__(means=np.zeros((2, 2)), covs=[0, power / 2], fixed_estimates={0: 0})
        self.frequency = frequency

    def matrix(self, time):
        return jnp.array([[jnp.cos(self.frequency * time), jnp.sin(self.frequency * time)]])


class Counts(sj.Model):
    num_hypotheses, num_params, H_shape = 2, 1, ()

    def __init__(self, shapes, rate):
        self.shapes, self.rate = jnp.asarray(shapes), rate

    def sample_prior(self, key, hypothesis):
        return jax.random.gamma(key, self.shapes[hypothesis], (1,)) / self.rate

    def sample_reading(self, key, hypothesis, x, H):
        return jax.random.poisson(key, x[0] * H).astype(float)

    def infer(self, ys, Hs, seen):
        shapes, rate = self.shapes + (seen * ys).sum(), self.rate + (seen * Hs).sum()
        before = jax.scipy.special.gammaln(self.shapes) - self.shapes * jnp.log(self.rate)
        log_evidence, variances = jax.scipy.special.gammaln(shapes) - shapes * jnp.log(rate) - before, shapes / rate**2
        return sj.Posterior((shapes / rate)[:, None], variances[:, None, None], variances, log_evidence)
