"""The `sjde` command. This module imports no JAX, so that `--help` is instant."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from sjde_jax import __version__
from sjde_jax._core.errors import InputError
from sjde_jax.io.examples import EXAMPLES, example_text

BAD_INPUT, NOT_MET, NOT_STOPPED, INTERRUPTED = 2, 3, 4, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sjde",
        description="Sequential joint detection and estimation.",
        epilog=f"Exit codes: 0 done, {BAD_INPUT} bad input, {NOT_MET} targets not met, {NOT_STOPPED} data ended first.",
    )
    parser.add_argument("--version", action="version", version=f"sjde {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print JSON with the library's field names")
        sub.add_argument("--no-cache", action="store_true", help="keep no compiled programs in your cache folder")
        return sub

    simulate = command("simulate", "run many trials and report what the procedure does")
    tune = command("tune", "find the procedure that meets the targets with the fewest samples")
    run = command("run", "stop, decide and estimate on recorded data")
    fit = command("fit", "write a problem file from a table of labelled trials")
    replay = command("replay", "check a plan against a table of labelled trials")
    monitor = command("monitor", "watch readings for a change, and print each alarm at once")
    for name, sub in {"simulate": simulate, "tune": tune, "run": run, "replay": replay, "monitor": monitor}.items():
        saved = {replay: ", or a plan that `sjde tune` saved", monitor: ", or a saved monitor"}.get(sub, "")
        sub.add_argument("problem", metavar="PROBLEM", help=f"a TOML file, or an example: {', '.join(EXAMPLES)}{saved}")
        sub.add_argument("--plot", metavar="FILE", nargs="?", const=f"sjde_{name}.png", help="save a figure")
        sub.add_argument("--seed", type=int, default=0, help="of the random draws (default 0)")
    for sub in (simulate, tune, run, replay):
        sub.add_argument("--draws", type=int, help="draws per estimate of the cost")
        sub.add_argument("--stop-on", choices=("design", "readings"), help="what the stopping time may depend on")
        sub.add_argument("--looks", type=int, nargs="+", metavar="T", help="the only times at which a plan may stop")
        sub.add_argument(
            "--time-weights", type=float, nargs="+", metavar="W", help="how much each hypothesis's time counts"
        )
    for sub in (run, fit, replay):
        sub.add_argument(
            "data",
            metavar="DATA",
            help="a table (CSV, .csv.gz or .xlsx)" + ", or a .npy, .npz or .mat file" * (sub is run),
        )
    monitor.add_argument("data", metavar="DATA", nargs="?", help="a file as for `run`; by default standard input")
    for sub in (run, fit, replay, monitor):
        sub.add_argument(
            "--decimal", choices=".,", metavar="MARK", help="the CSV's decimal mark, . or , (default: detect)"
        )
        sub.add_argument(
            "--columns", nargs="+", metavar="NAME", help="the headings of the readings, if not y1, y2, ..."
        )
        sub.add_argument("--h-columns", nargs="+", metavar="NAME", help="the headings of H, if not h1, h2, ...")
    for sub in (fit, replay):
        sub.add_argument(
            "--trial-column", action="append", metavar="NAME", help="(default trial; repeat it if several name a trial)"
        )
        sub.add_argument("--label-column", metavar="NAME", help="(default label)")
        sub.add_argument(
            "--channel-column", metavar="NAME", help="where each channel has its own row (default channel)"
        )
        sub.add_argument(
            "--classes", nargs="+", metavar="LABEL", help="the labels to use, in order; others are left out"
        )
    for sub in (simulate, run, replay):
        sub.add_argument("--tuned", metavar="FILE", help="take the procedure from what `sjde tune` saved")
    for sub in (simulate, run):
        sub.add_argument("--confidence", type=float, help="stop on this upper confidence bound of the cost")
    simulate.add_argument("--alpha", type=float, nargs="+", help="one or more target costs")
    simulate.add_argument("--trials", type=int, default=10_000, help="per hypothesis (default 10000)")
    tune.add_argument("--time", type=int, help="tune the weights for this many steps instead (needs a fixed design)")
    tune.add_argument(
        "--curve",
        type=float,
        nargs="+",
        metavar="X",
        help="true values of x for the operating curve, point after point",
    )
    tune.add_argument("--output", "-o", metavar="FILE", help="save the result, for --tuned")
    run.add_argument("--alpha", type=float, nargs=1, help="the target cost")
    run.add_argument(
        "--arms", nargs=2, metavar="NAME", help="the names of two arms in the table, with the control first"
    )
    run.add_argument("--level", type=float, default=0.95, help="of the interval after the stop (default 0.95)")
    run.add_argument("--null", type=float, help="the value that the p-value is of (default: H0's, or no difference)")
    for sub in (run, monitor):
        sub.add_argument(
            "--header", action=argparse.BooleanOptionalAction, help="whether a first row of numbers is a header"
        )
        sub.add_argument(
            "--cumulative", action=argparse.BooleanOptionalAction, help="whether the readings and H are running totals"
        )
    monitor.add_argument("--run-length", type=float, metavar="STEPS", help="the least mean time to a false alarm")
    monitor.add_argument("--tuned", metavar="FILE", help="take the monitor that --output saved")
    monitor.add_argument("--output", "-o", metavar="FILE", help="save the monitor; with no DATA, do nothing more")
    monitor.add_argument("--check", action="store_true", help="check the run length on DATA, which has no change")
    fit.add_argument("--output", "-o", metavar="FILE", help="save the problem file instead of printing it")
    fit.add_argument("--error", type=float, default=0.05, help="the error target to write (default 0.05)")
    fit.add_argument("--family", choices=("gaussian", "binomial", "poisson"), default="gaussian", help="of the model")
    fit.add_argument("--unknown-noise", action="store_true", help="let each trial have its own noise level")
    fit.add_argument(
        "--nuisance", type=int, nargs="+", metavar="K", help="coordinates of x, from 0, such as a baseline"
    )
    fit.add_argument("--ar", type=int, default=0, metavar="ORDER", help="fit autoregressive noise of this order")
    fit.add_argument("--drift", action="store_true", help="fit a rate at which x drifts")
    fit.add_argument("--zero-means", action="store_true", help="fix the means at zero")
    fit.add_argument("--diagonal", action="store_true", help="fit only the variances")
    fit.add_argument("--noise", choices=("scalar", "per_channel"), default="scalar", help="(default scalar)")
    replay.add_argument(
        "--calibrate",
        type=float,
        nargs="?",
        const=0.95,
        metavar="CONFIDENCE",
        help="calibrate the plan to the trials instead (default 0.95)",
    )
    replay.add_argument("--output", "-o", metavar="FILE", help="save the calibrated plan, for --tuned")
    commands.add_parser("example", help="print a problem file to start from").add_argument("name", choices=EXAMPLES)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a file or a pipe would get the system's code page
    if options.command == "example":
        print(example_text(options.name), end="")
        return 0
    # JAX would take 75% of a GPU's memory at once, and leave none for a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"sjde: warning: {message}", file=sys.stderr)
            from sjde_jax.cli import cache, commands, monitoring

            cache.use_cache(not options.no_cache)
            return (monitoring if options.command == "monitor" else commands).execute(options)
    except InputError as error:
        print(f"sjde: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
