"""Choosing each measurement, beside taking the options in turn: which band to sense, and which meter to poll.

The 14-bus case needs PYPOWER.
"""

import common
import numpy as np

import sjde_jax as sj

BANDS, METER_NOISE = 4, 0.02**2


def bands() -> tuple[sj.Model, sj.Targets, int]:
    """One band is free. Each of the others has a primary user, whose channel is not known."""
    is_busy = 1 - np.eye(BANDS)
    return sj.LinearGaussian(1.2 * is_busy, 0.1 * is_busy), sj.Targets(0.05), 100


def meters() -> tuple[sj.Model, sj.Targets, int]:
    """x holds the meters' true values. Each outage gives them a prior, through the uncertain loads."""
    from pypower.case14 import case14

    grid = common.distinguishable_outages(sj.grid.read_case(case14()), METER_NOISE).model
    matrices = np.asarray(grid.matrices, float)
    means, roots = np.einsum("jmn,jn->jm", matrices, grid.means) + grid.offsets, matrices @ np.asarray(grid.cov_roots)
    return sj.LinearGaussian(means, roots @ roots.swapaxes(1, 2), METER_NOISE), sj.Targets(0.1), 400


PROBLEMS = {"bands": bands, "meters": meters}


def main() -> None:
    parser = common.parser(__doc__, 20_000, 200)
    parser.add_argument("--only", choices=PROBLEMS, nargs="+", default=list(PROBLEMS))
    options, key = common.options_of(parser)
    (figure, axes), rows = common.panels(len(options.only)), []
    for name, ax in zip(options.only, np.ravel(axes), strict=True):
        model, targets, max_time = PROBLEMS[name]()
        each = np.eye(model.num_params)[:, None]
        for way, design in (("in turn", each[np.arange(max_time) % len(each)]), ("chosen", sj.Menu(each))):
            plan = sj.plan(key, model, targets, design, max_time, stop_on="readings", progress=False)
            study = plan.simulate(key, options.size, progress=False)
            sj.plots.time_distribution(study, way, ax=ax).set_title(name)
            figures = {field: getattr(plan, field) for field in ("outcome", "mean_time", "mean_time_stderr")}
            rows.append({"problem": name, "design": way, **figures, "largest_error": study.error_probs.max()})
            print(*rows[-1].values(), flush=True)
    common.save(options, "menus", figure, rows)


if __name__ == "__main__":
    main()
