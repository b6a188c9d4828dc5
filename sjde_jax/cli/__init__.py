"""The `sjde` command. This module imports no JAX, so that `--help` is instant."""

import argparse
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
        sub.add_argument("problem", metavar="PROBLEM", help=f"a TOML file, or an example: {', '.join(EXAMPLES)}")
        sub.add_argument("--json", action="store_true", help="print JSON with the library's field names")
        sub.add_argument("--plot", metavar="FILE", nargs="?", const=f"sjde_{name}.png", help="save a figure")
        sub.add_argument("--seed", type=int, default=0, help="of the random draws (default 0)")
        sub.add_argument("--draws", type=int, help="draws per estimate of the cost")
        return sub

    simulate = command("simulate", "run many trials and report what the procedure does")
    simulate.add_argument("--alpha", type=float, nargs="+", help="one or more target costs")
    simulate.add_argument("--trials", type=int, default=10_000, help="per hypothesis (default 10000)")
    tune = command("tune", "find the weights and alpha that meet the targets with the fewest samples")
    tune.add_argument("--time", type=int, help="tune the weights for this many steps instead (needs a fixed design)")
    tune.add_argument("--output", "-o", metavar="FILE", help="save the result, for --tuned")
    run = command("run", "stop, decide and estimate on recorded data")
    run.add_argument("data", metavar="DATA", help="a CSV, .npz or .mat file")
    run.add_argument("--alpha", type=float, nargs=1, help="the target cost")
    run.add_argument("--decimal", choices=".,", metavar="MARK", help="the CSV's decimal mark, . or , (default: detect)")
    for sub in (simulate, run):
        sub.add_argument("--tuned", metavar="FILE", help="take the weights and alpha from what `sjde tune` saved")
        sub.add_argument("--confidence", type=float, help="stop on this upper confidence bound of the cost")
    commands.add_parser("example", help="print a problem file to start from").add_argument("name", choices=EXAMPLES)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if options.command == "example":
        print(example_text(options.name), end="")
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"sjde: warning: {message}", file=sys.stderr)
            from sjde_jax.cli import commands

            return commands.execute(options)
    except InputError as error:
        print(f"sjde: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
