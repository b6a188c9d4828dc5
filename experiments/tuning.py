"""The trade-off between false alarms and misses: tuned point by point on the LQG example, and down to 1e-15."""

import common
import numpy as np
from scipy.stats import chi2

import sjde_jax as sj

SIZE, LEAST = 16, 1e-15

options, key = common.options_of(common.parser(__doc__, 2**16, 2**12, "draws"))
figure, (tuned, rare) = common.panels(2)


def neyman_pearson(u: float, false_alarm: float) -> dict:
    problem = {"model": sj.read_problem("lqg").model, "targets": sj.Targets(error=[false_alarm, None])}
    return problem | {"information": u, "minimize": sj.Weights([0, 1]), "num_draws": options.size}


swept = sj.sweep(key, neyman_pearson, {"u": [1, 3, 10], "false_alarm": [1e-6, 1e-4, 1e-3, 0.01, 0.1]})
swept.to_csv(options.output / "tuning_sweep.csv")
sj.plots.trade_off(swept, "error[0]", "error[1]", by="u", ax=tuned).set(
    xscale="log", yscale="log", title="LQG, U = u I"
)

energy, rows = sj.LinearGaussian(np.zeros((2, SIZE)), [0, 1]), []
for snr in (3, 10, 30, 100):
    curve = sj.detection_curve(key, energy, snr, LEAST, num_draws=options.size)
    sj.plots.detection_errors(curve, f"SNR {snr}", LEAST, ax=rare).set_title(f"Energy detector, N = {SIZE}")
    levels = (2 * curve.log_thresholds + SIZE * np.log1p(snr)) * (1 + snr) / snr
    exact = np.c_[chi2.sf(levels, SIZE), chi2.cdf(levels / (1 + snr), SIZE)]
    shown = exact.min(1) > LEAST
    print(
        f"SNR {snr}: {shown.sum()} points, within {abs(curve.error_probs / exact.clip(LEAST) - 1)[shown].max():.1%} of "
        "the closed form"
    )
    rows += [
        {"snr": snr, "log_threshold": t, "errors": e, "stderrs": s, "exact": x}
        for t, e, s, x in zip(*curve, exact, strict=True)
    ]
common.save(options, "tuning", figure, rows)
