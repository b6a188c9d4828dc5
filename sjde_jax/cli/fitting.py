"""`sjde fit`, and the table of trials that it shares with `sjde replay`."""

import dataclasses
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import sjde_jax as sj
from sjde_jax._core.errors import warn
from sjde_jax._core.files import write_atomically
from sjde_jax.io.fitted import problem_text
from sjde_jax.io.plain import to_json
from sjde_jax.io.problem import WHOLE_COLUMNS
from sjde_jax.models import storage
from sjde_jax.recordings.estimating import Options
from sjde_jax.recordings.fitting import fitted
from sjde_jax.recordings.labelled import Labelled
from sjde_jax.recordings.sources import trials_from
from sjde_jax.tables.columns import as_naming
from sjde_jax.tables.labels import LEFT_OUT, known_classes
from sjde_jax.tables.trials import Roles, Trials


def read_table(
    options: Namespace, kind: str | None, meters: Sequence[str] = (), channels: tuple[str, ...] | None = None
) -> Trials:
    naming = as_naming(meters, options.columns, options.h_columns)._replace(whole=WHOLE_COLUMNS.get(kind or "", ""))
    roles = Roles(options.trial_column or (), options.label_column, options.channel_column)
    trials = trials_from(options.data, naming, roles, options.decimal, channels=channels)
    is_in_users_order = options.columns and trials.channels == tuple(options.columns)
    return (
        dataclasses.replace(trials, channels=channels)
        if channels and is_in_users_order
        else trials._with_channels(channels)
    )


def of_classes(trials: Trials, names: list[str] | None) -> Trials:
    if names is None:
        return trials
    classes = known_classes(trials.labels, names, may_select=True)
    if classes.left_out:
        warn(f"Left out: {'; '.join(classes.left_out)}.")
    return trials._some(np.flatnonzero(classes.numbers != LEFT_OUT))


def fit(options: Namespace) -> int:
    targets, choices = sj.Targets(options.error), (getattr(options, name) for name in Options._fields)
    result = fitted(read_table(options, options.family), True, Options(*choices))
    content = problem_text(
        result.model, _shared_design(result.trials), result.trials.lengths.max(), float(targets.error)
    )
    if options.json:
        print(
            to_json(
                {**(storage.arguments_of(result.model) or {}), "counts": result.counts, "left_out": result.left_out}
            )
        )
    elif not options.output:
        print(content)
    print(result.summary, file=sys.stdout if options.output and not options.json else sys.stderr)
    if options.output:
        write_atomically(options.output, content.encode())
    return 0


def _shared_design(trials: Labelled) -> np.ndarray | None:
    """One H, or H_1..H_T, if the trials agree on it wherever they have a reading."""
    steps, Hs = trials.lengths.max(), trials.Hs
    if len(Hs) > 1:
        seen = ~np.isnan(trials.ys).reshape(*trials.ys.shape, *(1,) * (Hs.ndim - trials.ys.ndim))
        first = np.take_along_axis(Hs, seen.argmax(0)[None], 0)
        if np.any(seen & (Hs != first)):
            return None
        Hs = first
    return Hs[0, 0] if np.all(Hs[0, :steps] == Hs[0, 0]) else Hs[0, :steps]


def resampled(Hs: list[np.ndarray]) -> Any:
    """A random design that draws one trial's H_1..H_T, and goes round it again if the trial is too short."""
    steps, lengths = np.nan_to_num(np.concatenate(Hs)), np.array([len(H) for H in Hs])
    starts = np.cumsum(lengths) - lengths

    def design(key: jax.Array, num_steps: int) -> jax.Array:
        start, length = jax.random.choice(key, np.c_[starts, lengths])
        return jax.numpy.asarray(steps)[start + np.arange(num_steps) % length]

    return design
