"""A monitor as plain values. The keys are the file's format, whatever the classes hold."""

from typing import Any

import numpy as np

from sjde_jax._core import checks
from sjde_jax._core.arrays import rounded, to_device, to_host
from sjde_jax.cost.operating_point import Cost
from sjde_jax.decision.weights import Weights
from sjde_jax.io.fields import array, figure, flag, record_from, require
from sjde_jax.io.plain import to_plain
from sjde_jax.io.procedures import model_from
from sjde_jax.models import storage
from sjde_jax.models.general.quadrature import NUM_RESOLUTIONS
from sjde_jax.monitoring import slots
from sjde_jax.monitoring.alarm import AlarmRule
from sjde_jax.monitoring.monitors import Monitor
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.targets import FIGURES, Targets
from sjde_jax.sequential.designs import MAX_TIME

_FLAGS = ("has_memory", "has_targets", "bounds_losses")
_FIGURES = ("run_length", "mean_delay", "missed_share", "mean_delay_by_hypothesis")


def content_of(monitor: Monitor) -> dict[str, Any]:
    procedure = {
        "model": storage.arguments_of(monitor.model),
        "H": monitor._H,
        "example_H": monitor._example,
        "weights": monitor._weights,
        "nodes": monitor._resolution,
        **{name: getattr(monitor._rule, name) for name in ("log_threshold", "levels", *_FLAGS)},
    }
    return to_plain(monitor) | {"procedure": to_plain(procedure)}


def monitor_from(content: dict[str, Any]) -> Monitor:
    """Its model is None if the file holds none."""
    stored = content["procedure"]
    weights = Weights(*(array(stored["weights"], name) for name in "ab"))
    count, targets = len(weights.a), Targets(**{name: figure(content["targets"], name) for name in FIGURES}, at=None)
    require(Bounds(targets, count).names[0] == "error[0]", "its targets hold no run length")
    figures = {name + end: figure(content, name + end).astype(float) for name in _FIGURES for end in ("", "_stderr")}
    for name, values in figures.items():
        checks.with_shape(name, values, (count,) * ("hypothesis" in name), "the monitor's figure")
        require(np.all(values.reshape(-1)[values.ndim :] >= 0), f"its {name} is blank or negative")
    levels = checks.as_count("levels", stored["levels"], least=0, most=slots.levels_for(slots.MOST_MEMORY))
    rule = AlarmRule(array(stored, "log_threshold", checks.as_scalar), levels, *(flag(stored, x) for x in _FLAGS))
    nodes, model = stored["nodes"], model_from(stored["model"])
    require(model is None or model.num_hypotheses == count, "its weights do not fit its model")
    return Monitor(
        **{name: values if values.ndim else float(values) for name, values in figures.items()},  # type: ignore[arg-type]
        achieved=record_from(Cost, content["achieved"]),
        quiet_steps=checks.as_count("quiet_steps", content["quiet_steps"], least=0, most=MAX_TIME),
        max_delay=checks.as_count("max_delay", content["max_delay"], most=MAX_TIME),
        outcome=checks.as_choice("outcome", content["outcome"], ("met", "undecided")),
        reason=checks.as_instance("reason", content["reason"], str, "text"),
        targets=targets,
        model=model,  # type: ignore[arg-type]
        _weights=to_device(weights),
        _rule=to_device(rule),
        _example=rounded(array(stored, "example_H", may_be_blank=True)),
        _H=to_host(array(stored, "H", may_be_blank=True)),
        _function=None,
        _resolution=None if nodes is None else checks.as_count("nodes", nodes, least=0, most=NUM_RESOLUTIONS - 1),
    )
