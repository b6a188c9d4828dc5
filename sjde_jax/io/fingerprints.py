"""What tells one point of a sweep from another, so that a folder is resumed only by the sweep that began it.

The numbers that the user gave are hashed. A design or a prior that is a function is known by what it draws. Devices
round those draws differently, so a few sums of them are stored, and compared within a tolerance.
"""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.backend import backends

from sjde_jax._core.arrays import quietly, rounded
from sjde_jax._core.errors import InputError
from sjde_jax._core.types import Array, Key, PathLike, PyTree
from sjde_jax.io.plain import to_json
from sjde_jax.models import storage
from sjde_jax.models.information import sample_law_of
from sjde_jax.sequential.menu import Menu

SWEEP_VERSION = 2
_SUMS = 4  # of each array. A change that one of them misses by chance shows in the others
_SAME_DRAWS = 1e-5  # a relative difference, about a hundred of float32's roundings


class Fingerprint(NamedTuple):
    key: Key
    setting: dict[str, Any]
    task: dict[str, Any]  # the arguments of `tune` or `plan`

    def stored(self) -> dict[str, Any]:
        with quietly():
            parts = self._parts()
            sums = [x for leaf in jax.tree.leaves([part for part, is_drawn in parts if is_drawn]) for x in _sums(leaf)]
        digest = self._digest([part for part, is_drawn in parts if not is_drawn])
        return {"sweep_version": SWEEP_VERSION, "fingerprint": digest, "draws": sums}

    def matches(self, path: PathLike, content: dict[str, Any]) -> bool:
        if (version := content.get("sweep_version", 1)) == 1:
            return content.get("fingerprint") in self._digests_of_version_1()
        if version != SWEEP_VERSION:
            raise InputError(
                f"{path} has sweep version {version}, but this release reads up to {SWEEP_VERSION}. Upgrade sjde-jax."
            )
        own = self.stored()
        try:
            sums = np.array(content["draws"], float).reshape(len(own["draws"]))
        except (KeyError, TypeError, ValueError):
            return False
        return content.get("fingerprint") == own["fingerprint"] and np.allclose(sums, own["draws"], 0, _SAME_DRAWS)

    def _digests_of_version_1(self) -> list[str]:
        """That version hashed the draws too, so each kind of device in this machine has a digest of its own."""
        digests = []
        for backend in backends().values():
            with jax.default_device(backend.local_devices()[0]):
                digests.append(self._digest([part for part, _ in self._parts()]))
        return digests

    def _parts(self) -> list[tuple[PyTree, bool]]:
        """Each with whether it was drawn. Their order is part of the format."""
        task = self.task
        model, design, max_time = task["model"], task.get("design"), task.get("max_time", 1000)
        information = rounded(sample_law_of(model).checked(task["information"])) if "information" in task else None
        own, draws, settings = storage.sweep_fingerprint(model)
        given = jax.random.key_data(self.key), own, task["targets"], information, task.get("minimize"), max_time
        return [
            ((*given, task.get("num_draws")), False),
            (draws, True),
            (settings, False),
            (np.asarray(design(jax.random.key(0), max_time)), True) if callable(design) else (design, False),
            (design.repeat if isinstance(design, Menu) else None, False),
        ]

    def _digest(self, numbers: PyTree) -> str:
        names = [name for name in ("stop_on", "looks", "time_weights", "num_paths") if name in self.task]
        options: dict[str, Any] = {
            name: value for name in names if (value := np.asarray(self.task[name]).tolist()) != "design"
        }
        options |= {"at": at} if (at := getattr(self.task["targets"], "at", None)) else {}
        text = f"{to_json(self.setting)} {type(self.task['model']).__name__}{to_json(options) if options else ''}"
        digest = hashlib.sha256(text.encode())
        for leaf in jax.tree.leaves(numbers):
            digest.update(np.asarray(leaf, complex).tobytes())
        return digest.hexdigest()


def _sums(draws: Array) -> list[float]:
    """Of the draws on the first axis, with fixed random weights. They move by about as much as the draws' own relative
    change, whatever the units of each coordinate."""
    values = np.atleast_1d(np.nan_to_num(np.asarray(draws, complex), posinf=0, neginf=0))
    scales = np.sqrt(np.mean(abs(values) ** 2, 0))
    scales, rng = np.where(scales > 0, scales, 1), np.random.RandomState(0)  # this generator's stream is frozen
    parts = np.ravel([(values / scales).real, (values / scales).imag]), np.log(scales).ravel()
    return [float(rng.standard_normal(x.size) @ x / x.size**0.5) for x in parts for _ in range(_SUMS)]
