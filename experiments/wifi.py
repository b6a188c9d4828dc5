"""Senses real 802.11 preambles: the long training field is the pilot, and the channel taps are x.

The recording is raw little-endian int16 I, Q pairs at 20 MS/s. Each preamble's full-SNR least-squares fit stands in
for the true channel. The prior is zero-mean, with the mean power-delay profile of those same fits.
"""

from pathlib import Path

import common
import jax
import numpy as np
from scipy.signal import correlate, find_peaks

import sjde_jax as sj

# IEEE 802.11's long training sequence, on subcarriers -26 to 26.
SIGNS = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
SYMBOL, FIELD, TAPS, EARLY = 64, 128, 6, 2  # EARLY taps come before the strongest path
MAX_BYTES = 2**27
SNRS_DB, ALPHA = [-9, -6, -3, 0, 3], 0.25


def training_field() -> np.ndarray:
    spectrum = np.zeros(SYMBOL)
    spectrum[np.arange(-26, 27)] = ["-0+".index(sign) - 1 for sign in SIGNS]
    symbol = np.fft.ifft(spectrum)
    return np.tile(symbol / np.sqrt(np.mean(abs(symbol) ** 2)), 2)


def read_samples(path: Path) -> np.ndarray:
    if not path.is_file() or path.stat().st_size % 4 or not 4 * FIELD <= path.stat().st_size <= MAX_BYTES:
        raise SystemExit(f"{path} must be a file of int16 I, Q pairs, from {4 * FIELD} bytes to 128 MiB long.")
    return np.fromfile(path, "<i2").astype(np.float32).view(np.complex64).astype(complex)


def find_preambles(samples: np.ndarray, field: np.ndarray) -> np.ndarray:
    """[preambles, 128], free of carrier offset. Each symbol is matched on its own, as the offset turns them."""
    energy = correlate(abs(samples) ** 2, np.ones(SYMBOL), "valid").clip(1)
    match = abs(correlate(samples, field[:SYMBOL], "valid")) / np.sqrt(SYMBOL * energy)
    starts = find_peaks(np.minimum(match[:-SYMBOL], match[SYMBOL:]), height=0.5, distance=2 * FIELD)[0] - EARLY
    if not np.any(starts >= 0):
        raise SystemExit("No long training field was found. Check that the file is int16 I, Q at 20 MS/s.")
    found = samples[starts[starts >= 0, None] + np.arange(FIELD)]
    turn = np.angle((found[:, SYMBOL:] * found[:, :SYMBOL].conj()).sum(1))
    return found * np.exp(-1j * np.outer(turn, np.arange(FIELD) / SYMBOL))


@jax.jit
def sense(model: sj.LinearGaussian, weights: sj.Weights, ys: jax.Array, Hs: jax.Array) -> sj.Outcome:
    """Decides for each series. Readings after the stopping time are NaN."""
    return jax.vmap(lambda y: sj.decide(model, weights, model.statistics(y, Hs)))(ys)


def main() -> None:
    parser = common.parser(__doc__, 500, 10, "noise draws per preamble")
    parser.add_argument("recording", type=Path)
    options, key = common.options_of(parser)
    field, rng, weights = training_field(), np.random.default_rng(options.seed), sj.radio.weights()
    Hs = np.stack([np.roll(field, delay) for delay in range(TAPS)], 1)
    preambles = find_preambles(read_samples(options.recording), field)
    preambles /= np.sqrt(np.mean(abs(preambles) ** 2))
    fits = np.linalg.lstsq(Hs, preambles.T)[0].T
    misfit = np.mean(abs(preambles - fits @ Hs.T) ** 2)
    print(f"{len(fits)} preambles; the fit leaves {10 * np.log10(misfit):.1f} dB")

    rows = []
    for snr in SNRS_DB:
        variance, profile = 10 ** (-snr / 10), np.mean(abs(fits) ** 2, 0)
        model = sj.LinearGaussian(np.zeros((2, TAPS)), [0, profile], variance + misfit, {0: 0}, is_complex=True)
        # The pilot is known, so every run stops at the same time.
        run = sj.run(key, model, weights, ALPHA, preambles[0], Hs)
        predicted = sj.optimal_cost(key, model, weights, model.information(Hs[: int(run.time)]), 2**17)
        noise = np.sqrt(variance / 2) * rng.normal(size=(2, len(fits), options.size, FIELD, 2)).view(complex)[..., 0]
        ys = np.where(
            np.arange(FIELD) < int(run.time), noise + np.stack([0 * preambles, preambles])[:, :, None], np.nan
        )
        outcome = jax.device_get(sense(model, weights, ys.reshape(-1, FIELD), Hs))
        decisions, estimates = outcome.decision.reshape(ys.shape[:3]), outcome.estimate.reshape(*ys.shape[:3], TAPS)
        quantities = {
            "false alarms": (decisions[0].ravel(), "error_probs", 0),
            # The preambles are the independent units, so their errors are taken between them.
            "misses": (1 - decisions[1].mean(1), "error_probs", 1),
            "channel MSE": ((abs(estimates[1] - fits[:, None]) ** 2).sum(2).mean(1), "mse", 1),
        }
        for quantity, (values, name, i) in quantities.items():
            row = {"snr_db": snr, "time": int(run.time), "stopped": bool(run.stopped), "quantity": quantity}
            row |= {f"predicted{end}": float(getattr(predicted, name + end)[i]) for end in ("", "_stderr")}
            rows.append(row | {"measured": values.mean(), "measured_stderr": values.std(ddof=1) / len(values) ** 0.5})
            print(
                ", ".join(f"{name} {x:.3g}" if isinstance(x, float) else f"{name} {x}" for name, x in rows[-1].items())
            )

    figure, axes = common.panels(3)
    for k, ax in enumerate(axes):
        for kind in ("predicted", "measured"):
            values, stderrs = ([row[kind + end] for row in rows[k::3]] for end in ("", "_stderr"))
            ax.errorbar(SNRS_DB, values, 2 * np.array(stderrs), marker="o", capsize=2, label=kind)
        ax.set(xlabel="SNR (dB)", ylabel=rows[k]["quantity"])
    axes[0].legend()
    common.save(options, f"wifi_{options.recording.stem}", figure, rows)


if __name__ == "__main__":
    main()
