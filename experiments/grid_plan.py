"""Plans a large grid for error targets, simulates the plan, and reports the time and memory that each took."""

import sys
import time
from pathlib import Path

import common
import jax
import numpy as np

import sjde_jax as sj


def peak_gib() -> float:
    try:
        import resource
    except ImportError:  # Windows
        return np.nan
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


parser = common.parser(__doc__, 256, 16, "trials per hypothesis")
parser.add_argument("case", type=Path, help="a .m or .mat file")
parser.add_argument("--noise", type=float, default=0.01, help="the meters' deviation, per unit (default 0.01)")
parser.add_argument("--error", type=float, default=0.1, help="the bound under every hypothesis (default 0.1)")
options, key = common.options_of(parser)

try:
    problem = common.distinguishable_outages(sj.grid.read_case(options.case), options.noise**2)
except sj.InputError as error:
    raise SystemExit(str(error)) from error
started = time.perf_counter()
plan = sj.plan(key, problem.model, sj.Targets(options.error))
planned = time.perf_counter()
print(f"{len(problem.hypotheses)} hypotheses, {len(problem.meters)} meters. {plan.outcome}: {plan.reason}")
print(f"T = {plan.mean_time:g}, planned in {planned - started:.0f} s and {peak_gib():.1f} GiB")
if plan.outcome == "impossible":
    raise SystemExit(3)
study = plan.simulate(jax.random.fold_in(key, 1), options.size)
print(f"Simulated in {time.perf_counter() - planned:.0f} s and {peak_gib():.1f} GiB")

figure, ax = common.panels(1)
worst = np.argsort(plan.achieved.error_probs)[::-1][:20]
for name, point in (("planned", plan.achieved), ("simulated", study)):
    common.bars(ax, [problem.hypotheses[j] for j in worst], point, "error_probs", worst, label=name, linestyle="")
    print(
        f"Largest {name} error: {point.error_probs.max():.3f} ± "
        f"{point.error_probs_stderr[point.error_probs.argmax()]:.2g}"
    )
ax.axhline(options.error, color="0.5", linestyle=":")
ax.tick_params("x", rotation=90)
ax.set(xlabel="the hardest outages", ylabel="error rate")
ax.legend()
rows = [
    {"outage": name, "time": plan.mean_time, "planned": plan.achieved.error_probs[j], "simulated": study.error_probs[j]}
    | {"planned_stderr": plan.achieved.error_probs_stderr[j], "simulated_stderr": study.error_probs_stderr[j]}
    for j, name in enumerate(problem.hypotheses)
]
common.save(options, f"plan_{options.case.stem}", figure, rows)
