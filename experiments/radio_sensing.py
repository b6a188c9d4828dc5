"""The paper's cognitive radio against alpha and SNR: SJDE beside a separate LRT and MMSE estimator of equal cost."""

import common
import numpy as np

import sjde_jax as sj

ALPHAS, SNRS_DB = [0.6, 0.45, 0.3, 0.2, 0.15], [-5, 0, 5]
RULES = {"SJDE": (sj.SJDE(), "-"), "LRT and MMSE": (sj.baselines.ML(stop_on_own_cost=True), "--")}

options, key = common.options_of(common.parser(__doc__, 4000, 256))
design = sj.radio.random_pilots(sj.radio.model(2))
figure, axes = common.panels(4)
columns = [("mean_time", ...), ("error_probs", np.s_[:, 0]), ("error_probs", np.s_[:, 1]), ("mse", np.s_[:, 1])]
rows = []
for k, snr in enumerate(SNRS_DB):
    radio = sj.radio.model(2, channel_mean=0.5, channel_var=1.0, noise_var=1.25 * 10 ** (-snr / 10))
    for name, (rule, line) in RULES.items():
        study = sj.simulate(key, radio, sj.radio.weights(), ALPHAS, design, options.size, 300, rule=rule)
        rows += common.study_rows(study, rule=name, snr_db=snr)
        print(f"{snr} dB, {name}:\n{study}")
        for ax, (field, index) in zip(axes, columns, strict=True):
            common.bars(ax, ALPHAS, study, field, index, color=f"C{k}", linestyle=line, label=f"{name}, {snr} dB")
for ax, label in zip(axes, ["sensing time", "false alarms", "misses", "channel MSE"], strict=True):
    ax.set(xlabel=r"$\alpha$", ylabel=label)
axes[0].set_yscale("log")
axes[0].legend(fontsize=8)
common.save(options, "radio_sensing", figure, rows)
