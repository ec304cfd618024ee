"""What may be typed. Options left out are not passed on, so the library's default holds."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import xosg
from xosg._cli import commands
from xosg._model.method import MARGINALS
from xosg._state.state import METHODS

_BOX = re.compile(r"\s*[-+]?[\d.]+(\s*[,\s]\s*[-+]?[\d.]+)+\s*")
_FILES = "NetCDF, GRIB, Zarr or zip files, or quoted glob patterns"
_REGION = "a name such as ARP, a box WEST,EAST,SOUTH,NORTH, or a GeoJSON file"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xosg: error: {message} (see {self.prog} --help)\n")


class _Pairs(argparse.Action):
    """Collects repeated NAME=VALUE options into a dict; `const` reads each value."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        try:
            name, value = values.split("=", 1)
            setattr(
                namespace, self.dest, getattr(namespace, self.dest, {}) | {name: self.const(value)}
            )
        except ValueError:
            parser.error(f"{option_string} takes {self.metavar}; got {values!r}")


def _region(text: str) -> Any:
    if not _BOX.fullmatch(text):
        return text
    try:
        west, east, south, north = map(float, text.replace(",", " ").split())
        return xosg.Region.box(west, east, south, north)
    except ValueError as error:
        raise argparse.ArgumentTypeError(
            f"a box is WEST,EAST,SOUTH,NORTH; got {text!r}: {error}"
        ) from error


def _bounds(text: str) -> tuple[float | None, ...]:
    low, high = text.split(":")
    return tuple(float(bound) if bound else None for bound in (low, high))


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _command(subparsers: Any, run: Callable[..., None]) -> Callable[..., Any]:
    parser = subparsers.add_parser(
        run.__name__, help=run.__doc__, description=run.__doc__, argument_default=argparse.SUPPRESS
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "--traceback", action="store_true", default=False, help="show where an error arose"
    )
    return parser.add_argument


def _progress(add: Callable[..., Any]) -> None:
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a bar (default: on a terminal)",
    )


def _reading(add: Callable[..., Any]) -> None:
    add(
        "--axis",
        dest="axes",
        action=_Pairs,
        const=str,
        metavar="ROLE=NAME",
        help="name the member, time, lat or lon axis; repeatable",
    )
    _progress(add)


def _absorbing(add: Callable[..., Any]) -> None:
    add("files", nargs="+", metavar="FILES", help=_FILES)
    add(
        "--block",
        type=lambda text: int(text) if text.isdigit() else text,
        help="steps a block, or a frequency such as 1YS",
    )
    add(
        "--missing",
        choices=("raise", "skip"),
        help="what to do with steps that have stray missing values",
    )
    add(
        "--compact", action="store_true", default=False, help="round and compress the saved history"
    )
    _reading(add)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="xosg", description="Learn a climate ensemble, keep it current, and draw new members."
    )
    parser.add_argument("--version", action="version", version=f"xosg {xosg.__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)

    add = _command(subparsers, commands.demo)
    add(
        "-o",
        "--output",
        default="xosg-demo",
        help="the folder for the results (default: xosg-demo)",
    )

    add = _command(subparsers, commands.fit)
    add("-o", "--output", required=True, help="the state to write, .nc or .zarr")
    add("--region", type=_region, help=f"{_REGION} (default: the whole grid)")
    add("--variables", type=_names, metavar="A,B", help="default: all")
    add("--method", choices=list(METHODS), help="default: moments")
    add("--marginal", choices=MARGINALS, help="default: tukey_h")
    add("--order", type=int, help="lags of the VAR (default: 2)")
    add("--bandlimit", type=int, help="default: from the grid spacing")
    add("--modes", type=int, help="how many basis functions")
    add(
        "--bounds",
        action=_Pairs,
        const=_bounds,
        metavar="NAME=LOW:HIGH",
        help="as in tp=0: ; repeatable",
    )
    add("--no-history", dest="history", action="store_false", help="keep a state of constant size")
    _absorbing(add)

    add = _command(subparsers, commands.update)
    add("state", metavar="STATE")
    add(
        "--overlap",
        choices=("raise", "skip"),
        help="what to do with steps that the state has already",
    )
    _absorbing(add)

    _command(subparsers, commands.info)("state", metavar="STATE")

    add = _command(subparsers, commands.emulate)
    add("state", metavar="STATE")
    add("-o", "--output", required=True, help="the members to write, .nc or .zarr")
    add("--members", type=int, help="default: as many as were fitted")
    add("--seed", type=int, help="default: a fresh one, recorded in the file")
    add("--start", help="the first date, such as 2015 or 2015-03-01")
    add("--end", help="the last date")
    add("--mean", metavar="FILE", help="the ensemble mean at other dates")
    add("--spread", metavar="FILE", help="the ensemble spread at those dates")
    add("--ddof", type=int, help="the spread has divisor R - ddof (default: 0)")
    add("--match", action="store_true", help="reproduce the stored mean and spread exactly")
    _reading(add)

    add = _command(subparsers, commands.evaluate)
    add("emulation", metavar="EMULATION")
    add("files", nargs="+", metavar="FILES", help=f"the real members: {_FILES}")
    add("-o", "--output", help="write the scores to this file")
    add("--plot", metavar="PNG", help="write the overview figure to this file")
    _reading(add)

    add = _command(subparsers, commands.fetch)
    add("--region", type=_region, required=True, help=_REGION)
    add("--start", required=True, help="such as 2014, 2014-03 or 2014-03-10")
    add("--end", required=True, help="inclusive")
    add("--variables", type=_names, metavar="A,B", help="default: u10,v10")
    add("--product", choices=("ensemble_members", "ensemble_mean", "ensemble_spread"))
    add("-o", "--output", dest="directory", help="the folder for the files (default: this one)")
    _progress(add)
    return parser


def parse(argv: Sequence[str]) -> dict[str, Any]:
    # argparse would take a box that starts in the west, -10,4,36,44, for an option.
    words: list[str] = []
    for word in argv:
        if words[-1:] == ["--region"] and _BOX.fullmatch(word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return vars(_parser().parse_args(words))
