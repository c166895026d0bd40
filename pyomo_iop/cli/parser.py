"""The command line: its arguments, its output streams and its exit codes."""

from __future__ import annotations

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any, NoReturn

from pyomo_iop import __version__
from pyomo_iop._streams import redirected
from pyomo_iop.cli import actions, options
from pyomo_iop.data import lost_rows
from pyomo_iop.errors import IOPError, IOPWarning
from pyomo_iop.methods.registry import METHODS
from pyomo_iop.results.storage import plain
from pyomo_iop.workflows.building import FORMS
from pyomo_iop.workflows.comparison import DEFAULT_METHODS

__all__ = ["main"]

_BY = {
    "fit": "fit each label of this column by itself or, with --random, all as a population",
    "compare": "the column of the agents' labels",
    "predict": "for a fit with --random: the column of the agents' labels; else all are new",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _command(commands: Any, name: str, purpose: str, **table: Any) -> Any:
    parser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.add_argument("model", metavar="MODEL.py", help="a Python file that defines `problem`")
    parser.add_argument("data", metavar="DATA", help="a CSV, TSV, xlsx or Parquet file", **table)
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else")
    group = parser.add_argument_group("reading the table")
    for role in ("input", "decision")[: 1 if name == "predict" else 2]:
        what = "an input" if role == "input" else "an observed decision, Expression or dual(...)"
        text = f"the column of {what}, if not its name; NAME=A,B,C for a whole indexed component"
        group.add_argument(f"--{role}", action="append", metavar="NAME=COLUMN", help=text)
    if name != "predict":
        group.add_argument("--weights", metavar="COLUMN", help="the column of weights")
    text = "for a long table, a column that identifies an observation; map with NAME=COLUMN[INDEX]"
    group.add_argument("--row", action="append", metavar="COLUMN", help=text)
    group.add_argument("--sheet", help="a workbook's sheet, by name")
    group.add_argument("--delimiter", help="one character, 'tab' or 'whitespace'")
    group.add_argument("--decimal", metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", help="the text encoding")
    group.add_argument("--totals", metavar="drop|keep", help="what to do with rows of totals")
    group.add_argument("--max-bytes", type=int, help="the limit on the table's unpacked size")
    if name in ("fit", "compare", "export"):
        options.add_flags(parser, solving=name != "export")
    if name in ("fit", "compare", "predict"):
        group = parser.add_argument_group("agents")
        group.add_argument("--by", metavar="COLUMN", help=_BY[name])
    if name in ("fit", "compare"):
        text = "an unknown that is drawn once for each label of --by; may be repeated"
        group.add_argument("--random", action="append", metavar="NAME[=lognormal]", help=text)
        group.add_argument("--draws", type=int, help="the least nodes for each group's integral")
        parser.add_argument("--plot", metavar="FILE", help="save a picture: .png, .svg or .pdf")
    parser.set_defaults(action=getattr(actions, name))
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pyomo-iop", description="Inverse optimization with noisy data.")
    parser.add_argument("--version", action="version", version=f"pyomo-iop {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fit = _command(commands, "fit", "estimate the unknowns")
    fit.add_argument("--method", default="auto", help=", ".join(METHODS))
    fit.add_argument("--save", metavar="FILE", help="keep the fit as JSON, for predict")
    fit.add_argument("--errors", action="store_true", help="with --by: add standard errors")
    fit.add_argument("--checkpoint", metavar="FILE", help="with --by: resume from this file")
    fit.add_argument("-o", "--output", metavar="FILE", help="write the estimates as CSV")

    compare = _command(commands, "compare", "fit by several methods")
    text = f"each a METHOD or METHOD:SOLVER; by default {' '.join(DEFAULT_METHODS)}"
    compare.add_argument("--methods", "--method", nargs="+", action="extend", help=text)
    compare.add_argument("--test", metavar="FILE", help="rows to measure the held-out risk on")
    compare.add_argument("--holdout", type=float, default=0.25, help="else, the share to hold out")
    compare.add_argument("--split", metavar="rows|agents|later", help="what that share is of")
    compare.add_argument("--true-theta", type=float, nargs="+", help="adds each method's error")
    compare.add_argument("-o", "--output", metavar="FILE", help="write the table as CSV")

    export = _command(commands, "export", "write the estimation problem for another solver")
    export.add_argument("--form", default="duality", help=", ".join(FORMS))
    export.add_argument("-o", "--output", metavar="FILE", required=True, help=".nl, .lp or .mps")

    _command(commands, "check", "show how the model and the data are read", nargs="?")

    predict = _command(commands, "predict", "apply a saved fit to a table of inputs")
    predict.add_argument("--fit", metavar="FILE", required=True, help="a file from fit --save")
    text = (
        "add the columns lower[NAME] and upper[NAME]: intervals for new observations, such as 0.9"
    )
    predict.add_argument("--level", type=float, help=text)
    predict.add_argument("-o", "--output", metavar="FILE", help="write the CSV here")
    return parser


def _run(arguments: argparse.Namespace) -> None:
    # What the model file and the solvers print must stay out of the result.
    with redirected(1, 2), redirect_stdout(sys.stderr):
        result = arguments.action(arguments)
    text = (
        json.dumps(plain(result.value, lambda _: None), indent=1) if arguments.json else result.text
    )
    encoding = sys.stdout.encoding or "utf-8"
    try:  # the result comes first, so that a file that cannot be written does not lose it
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    for write in result.files:
        write()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 2 after an error message, or 130 after Ctrl-C."""
    arguments = _parser().parse_args(argv)
    lost: list[str] = []  # said last, since it is about the result, and only if there is one

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message).startswith(lost_rows.OPENING):
            lost.append(str(message))
        else:
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("once", IOPWarning)
        warnings.showwarning = show
        try:
            _run(arguments)
        except IOPError as error:
            text = str(error).replace("infeasible='drop'", "--infeasible drop")
            print(f"error: {text}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    for text in lost:
        print(f"warning: {text}", file=sys.stderr)
    return 0
