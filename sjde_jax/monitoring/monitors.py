"""What `monitor` returns: a procedure that carries all that it needs."""

import functools
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from scipy import special

from sjde_jax._core import checks
from sjde_jax._core.arrays import double_precision, is_concrete, namespace, padded, rounded, take, to_device, to_host
from sjde_jax._core.devices import as_mesh
from sjde_jax._core.display import plus_minus
from sjde_jax._core.errors import InputError, warn
from sjde_jax._core.progress import progress_bar
from sjde_jax._core.pytree import pytree, replace, static
from sjde_jax._core.seeds import as_seed, fold
from sjde_jax._core.sharding import wherever_sharded
from sjde_jax._core.types import Array, ArrayLike, DesignLike, Gains, Key
from sjde_jax.decision.weights import Weights
from sjde_jax.models.base import Model
from sjde_jax.models.definition import channels_of
from sjde_jax.models.shapes import shapes_of
from sjde_jax.models.statistics import needs_double
from sjde_jax.models.steps import capacity_for
from sjde_jax.models.variants import at_resolution
from sjde_jax.monitoring import watching
from sjde_jax.monitoring.alarm import AlarmRule, procedure_for
from sjde_jax.monitoring.measuring import LongPaths, Measurer, MonitorStudy
from sjde_jax.monitoring.watching import Alarm, MonitorState
from sjde_jax.planning.bounds import Bounds
from sjde_jax.planning.targets import Targets
from sjde_jax.sequential.designs import MAX_TIME, Design, StackedDesign, as_design
from sjde_jax.sequential.menu import Menu
from sjde_jax.sequential.step import Procedure
from sjde_jax.sequential.streaming import Stream
from sjde_jax.sequential.whiteness import warn_unless_white
from sjde_jax.tables.frames import with_columns

_CHUNK = 2**10  # steps of a long record in one launch
_CHANCE = 0.01  # with which a quiet recording that fits the model is said not to
_TELLING_ALARMS = 50
_INVALID = (
    "A reading is impossible under every hypothesis, or too large for float32. It raised an alarm with the decision -1."
)


class Alarms(NamedTuple):
    """Every alarm in a record, where the monitor restarts after each.

    Attributes:
        alarms: an `Alarm` whose fields have a first axis of alarms.
        log_statistic: [T], after each step.
        log_threshold: the monitor's.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> monitor = sj.monitor(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), 500, 1.0)
        >>> print(monitor.alarms(np.r_[np.zeros(50), np.full(12, 1.5)]).alarms.time)
        [55 61]
    """

    alarms: Alarm
    log_statistic: np.ndarray
    log_threshold: float


class QuietCheck(NamedTuple):
    """The false alarms in a quiet recording.

    Attributes:
        num_alarms, num_steps: as counted. Steps with no reading are left out.
        run_length_interval: exact 95% limits for the run length, if the alarms are a Poisson process.
        holds: False if the recording shows the run length to fall short.

    Examples:
        >>> import jax, numpy as np, sjde_jax as sj
        >>> monitor = sj.monitor(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), 500, 1.0)
        >>> print(monitor.check(np.random.default_rng(0).normal(size=4000)).holds)
        True
    """

    num_alarms: int
    num_steps: int
    run_length_interval: tuple[float, float]
    holds: bool


@pytree
class Monitor(MonitorStudy):
    """A procedure that watches a stream for a change, with the fields of a `MonitorStudy` on fresh paths.

    Attributes:
        outcome: "met" or "undecided".
        reason: the outcome in a sentence, with any remedy.
        targets: as given, with 1 / `run_length` as the bound on the error under H0.
        model: as given.

    Examples:
        >>> import jax, sjde_jax as sj
        >>> init, step = sj.monitor(jax.random.key(0), sj.LinearGaussian([0, 1], covs=0), 500, 1.0).stream()
        >>> state = init()
        >>> for y in [0.1, -0.4, 3.5, 3.1]:
        ...     state, result = step(state, y)
        >>> print(result.stopped, result.change_time)
        True 3
    """

    outcome: str = static()
    reason: str = static()
    targets: Targets
    model: Model
    _weights: Weights
    _rule: AlarmRule
    _example: Gains
    _H: Any
    _function: Any = static()
    _resolution: int | None = static()

    @property
    def met(self) -> bool:
        return self.outcome == "met"

    @property
    def log_threshold(self) -> Array:
        """Of the statistic. The run length is at least its exponential, whatever the design is."""
        return self._rule.log_threshold

    def _procedure(self, example: Gains) -> Procedure:
        return procedure_for(at_resolution(self.model, self._resolution), self._weights, self._rule, example)

    def _planned_H(self, steps: Any) -> Gains:
        """For the steps with these numbers, from 0. A stacked design repeats."""
        if self._H is None:
            return None
        xp, is_stacked = namespace(self._H, steps), shapes_of(self.model).is_stacked(self._H)
        return (
            xp.asarray(self._H)[steps % len(self._H)]
            if is_stacked
            else xp.broadcast_to(self._H, (*np.shape(steps), *self._H.shape))
        )

    def _record(self, ys: ArrayLike, Hs: ArrayLike | None, earlier: int = 0) -> tuple[Array, Gains]:
        """Checked, and with the planned H of the steps that follow so many `earlier` ones."""
        ys = checks.as_numbers("ys", with_columns(ys, channels_of(self.model)), allow_complex=True, allow_nan=True)
        if not ys.size:
            raise InputError("ys holds no readings. Give one row for each step.")
        planned = self._planned_H(earlier + np.arange(len(ys) if ys.ndim else 1)) if Hs is None else Hs
        return shapes_of(self.model).as_series(ys, planned)

    def run(self, ys: Annotated[ArrayLike, "T M"], Hs: Annotated[ArrayLike, "T M N"] | None = None) -> Alarm:
        """The first alarm in a record. It works under `jit` and `vmap`.

        Args:
            ys: [T, M], one row per step. NaN is a missing reading.
            Hs: the H of each step, or one for all. By default that of the monitor, if its design is known.

        Raises:
            InputError: if the readings do not fit the model.
        """
        ys, Hs = self._record(ys, Hs)
        if not is_concrete(self, ys, Hs):
            return wherever_sharded(watching.first_alarm, self._procedure(_example(Hs)), ys, Hs, np.int32(len(ys)))
        with double_precision(needs_double(self.model, ys)):
            record = rounded([padded(x, capacity_for(len(ys))) for x in (ys, Hs)])
            result = watching.first_alarm(self._procedure(_example(Hs)), *record, np.int32(len(ys)))
        if result.decision < 0:
            warn(_INVALID)
        return result

    def stream(self, restart: bool = False) -> Stream:
        """`init(H=None) -> state` and `step(state, y, H=None) -> (state, alarm)`, which trace, scan and vmap.

        An alarm stays as it is, until you start again from `init()`. With `restart`, it lasts for its own step, and the
        monitor then begins anew while the time goes on. `init` needs an example H only if yours have another shape than
        the design's.
        """
        shapes = shapes_of(self.model)

        @functools.cache
        def procedure(shape: tuple[int, ...] | None) -> Procedure:
            with jax.ensure_compile_time_eval():
                return to_device(self._procedure(None if shape is None else np.zeros(shape, self._example.dtype)))

        def init(H: ArrayLike | None = None) -> MonitorState:
            return watching.begin(procedure(_shape(self._example if H is None else shapes.as_H("H", H))))

        def step(state: MonitorState, y: ArrayLike, H: ArrayLike | None = None) -> tuple[MonitorState, Alarm]:
            if H is None and self._H is not None:
                period = len(self._H) if shapes.is_stacked(self._H) else 1
                steps = 0 if period == 1 else state.result.laps * (watching.LAP % period) + state.result.time % period
                H = self._planned_H(steps)
            y, H = shapes.as_step(y, H)
            state = wherever_sharded(
                functools.partial(watching.advance, restarts=restart), procedure(_shape(H)), state, y, H
            )
            return state, state.result

        return Stream(init, step)  # type: ignore[arg-type]

    def alarms(self, ys: Annotated[ArrayLike, "T M"], Hs: Annotated[ArrayLike, "T M N"] | None = None) -> Alarms:
        """Every alarm in a record of any length, with a restart after each. The arguments are as for `run`."""
        checks.untraced("alarms", self, ys, Hs)
        return self._gathered(self._follow([(ys, Hs)]))

    def _gathered(self, parts: Iterable[Alarm]) -> Alarms:
        kept = [(take(part, part.stopped), part.log_statistic) for part in parts]
        alarms, statistic = jax.tree.map(lambda *arrays: np.concatenate(arrays), *kept)
        return Alarms(alarms, statistic, float(self.log_threshold))

    def _follow(self, records: Iterable[tuple[ArrayLike, ArrayLike | None]]) -> Iterator[Alarm]:
        """Every step's result, some at a time, through records that follow each other. The first sets the precision."""
        state, steps = None, 0
        for record in records:
            ys, Hs = self._record(*record, steps)
            if state is None:
                with double_precision(is_double := needs_double(self.model, ys)):
                    state = watching.begin(procedure := to_device(self._procedure(_example(Hs))))
            for first in range(0, len(ys), _CHUNK):
                count, part = min(_CHUNK, len(ys) - first), take((ys, Hs), slice(first, first + _CHUNK))
                with double_precision(is_double):
                    part = rounded([padded(x, _CHUNK) for x in part])
                    state, results = watching.through(procedure, state, *part, np.int32(count))
                results, steps = take(jax.device_get(results), slice(count)), steps + count
                if np.any(results.decision < 0):
                    warn(_INVALID)
                yield results

    def check(self, ys: Annotated[ArrayLike, "T M"], Hs: Annotated[ArrayLike, "T M N"] | None = None) -> QuietCheck:
        """Counts the false alarms in a recording that has no change, and warns if they are too many.

        A recording that is short beside the run length is also tried at a lower threshold, where it can say more.
        """
        count, goal = len(self.alarms(ys, Hs).alarms.time), 1 / float(self.targets.error[0])
        record = self._record(ys, Hs)
        steps = int((~np.isnan(record[0]).reshape(len(record[0]), -1).all(1)).sum())
        tests, lower = [(count, goal, "")], max(steps / _TELLING_ALARMS, 2.0)
        if np.log(lower) < self.log_threshold:
            rule = replace(self._rule, log_threshold=np.log(lower), has_targets=False)
            tests.append((len(replace(self, _rule=rule).alarms(ys, Hs).alarms.time), lower, " at a lower threshold"))
        failed = [
            test for test in tests if test[0] and special.gammainc(test[0], steps / test[1]) < _CHANCE / len(tests)
        ]
        for found, spacing, where in failed[:1]:
            warn(
                f"This recording gives {found:,} false alarms{where}, where the model allows about "
                f"{steps / spacing:,.1f}. So the run length falls short of {goal:g}. Check H0's mean and noise, or ask "
                "for a longer run length."
            )
        warn_unless_white(self.model, *record)
        most, fewest = special.gammaincinv(count + 1, 0.975), special.gammaincinv(count, 0.025)
        return QuietCheck(count, steps, (float(steps / most), float(steps / fewest) if count else np.inf), not failed)

    def simulate(
        self,
        key: Key,
        num_trials: int = 20_000,
        *,
        design: DesignLike = None,
        quiet_steps: int | None = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> MonitorStudy:
        """Measures the monitor on fresh streams, perhaps with another design, or a change after other `quiet_steps`.

        A stored monitor for a random design needs that `design` again.
        """
        checks.untraced("simulate", key, self)
        quiet = checks.as_count(
            "quiet_steps", self.quiet_steps if quiet_steps is None else quiet_steps, least=0, most=MAX_TIME // 2
        )
        design = design if design is not None else self._H if self._function is None else self._function
        model, (weights, rule) = at_resolution(self.model, self._resolution), to_host((self._weights, self._rule))
        seed, paths = as_seed(key), checks.as_count("num_trials", num_trials, least=1024)

        def measurer_for(steps: int) -> Measurer:
            simulated = simulated_design(design, model, steps + self.max_delay)
            return Measurer(model, weights, rule, simulated, steps, as_mesh(mesh))

        long = LongPaths(measurer_for, short := measurer_for(quiet), 1 / float(self.targets.error[0]))
        with progress_bar(None, "changes", progress, " pools") as bar:
            sums = short.sums(seed, weights, rule, paths, bar.update)
            return short.study(sums, weights, rule, long.correction(fold(seed, 0), weights, rule, sums, bar.update))

    def table(self) -> list[dict[str, Any]]:
        """One row for each bound at a true alarm: its name, target, achieved value and standard error."""
        return Bounds(self.targets, len(self._weights.a)).table(self.achieved)[1:]

    def _tables(self) -> list[list[list[str]]]:
        rows = [
            [row["bound"], f"{row['target']:.4g}", plus_minus(row["achieved"], row["stderr"])] for row in self.table()
        ]
        return [
            [[f"{self.outcome}: {self.reason}"]],
            *super()._tables(),
            rows and [["bound", "target", "achieved"], *rows],
        ]


def _shape(H: Gains) -> tuple[int, ...] | None:
    return None if H is None else H.shape


def _example(Hs: Gains) -> Gains:
    return None if Hs is None else np.zeros(Hs.shape[1:], Hs.dtype)


def simulated_design(design: DesignLike, model: Model, steps: int) -> Design:
    """A stack of H repeats, and a change may come anywhere in it. So each path enters it at a random place."""
    if isinstance(design, Menu):
        raise InputError(
            "A monitor cannot choose from a menu. Give its options as a stacked design, to take them in turn."
        )
    checked = as_design(design, model, steps if callable(design) else MAX_TIME)
    if callable(design) or not isinstance(checked, StackedDesign):
        return checked.until(steps)
    given = rounded(checks.as_numbers("design", design, allow_complex=True))

    def entered(key: Key, num_steps: int) -> jax.Array:
        return jnp.asarray(given)[(jax.random.randint(key, (), 0, len(given)) + np.arange(num_steps)) % len(given)]

    return as_design(entered, model, steps)
