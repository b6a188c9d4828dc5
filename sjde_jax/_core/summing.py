"""Compensated sums."""

from typing import NamedTuple

from sjde_jax._core.types import Array

LONG_RUN = 2**12  # steps; beyond them, float32 sums need their rounding kept


class Total(NamedTuple):
    """A running sum. In a long run float32 would round the terms away, so what it loses is kept (Kahan)."""

    value: Array
    lost: Array | None

    def plus(self, term: Array) -> "Total":
        if self.lost is None:
            return Total(self.value + term, None)
        term = term + self.lost
        value = self.value + term
        return Total(value, term - (value - self.value))
