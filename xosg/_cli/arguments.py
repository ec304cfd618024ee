"""What may be typed. Options left out are not passed on, so the library's default holds."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import xosg
from xosg._cli import commands
from xosg._model.tukey import MARGINALS
from xosg._statistics.spec import METHODS

_BOX = re.compile(r"\s*[-+]?[\d.]+(\s*[,\s]\s*[-+]?[\d.]+)+\s*")
_PATH = re.compile(r"(?i)[/\\*?]|\.(nc\d?|gri?b\d?|zarr|zip)$")
_FILES = "NetCDF, GRIB, Zarr or zip files, or quoted glob patterns"
_STATE = "a file that xosg fit wrote"
_REGION = "a name such as ARP, a box WEST,EAST,SOUTH,NORTH, or a GeoJSON, GeoPackage or shapefile"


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
            "a box is WEST,EAST,SOUTH,NORTH in degrees, with south below north, such as "
            f"-10,4,36,44; got {text!r}"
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
        help="show a progress bar (default: on a terminal)",
    )


def _reading(add: Callable[..., Any]) -> None:
    add(
        "--axis",
        dest="axes",
        action=_Pairs,
        const=str,
        metavar="ROLE=NAME",
        help="say which dimension is the member, time, start, lat or lon, as in member=run; "
        "repeatable",
    )
    _progress(add)


def _real_members(add: Callable[..., Any]) -> None:
    add("files", nargs="+", metavar="FILES", help=f"the real members: {_FILES}")
    add(
        "--deaccumulate",
        nargs="?",
        const=True,
        default=False,
        type=lambda text: _names(text) if text else True,
        metavar="A,B",
        help="turn totals since a forecast's start into amounts for each step: those named, or "
        "else all that are found",
    )


def _missing(add: Callable[..., Any]) -> None:
    add(
        "--missing",
        choices=("raise", "skip"),
        help="for a step with stray missing values: stop with an error (raise, the default), or "
        "leave it out (skip)",
    )


def _absorbing(add: Callable[..., Any]) -> None:
    _real_members(add)
    add(
        "--block",
        type=lambda text: int(text) if text.isdigit() else text,
        help="take the data in blocks of this many steps, or of a frequency such as 1YS; only "
        "the paper's method depends on it",
    )
    _missing(add)
    add(
        "--compact",
        action="store_true",
        default=False,
        help="make the file smaller by rounding the mean and spread of each step",
    )
    _reading(add)


def _drawing(add: Callable[..., Any]) -> None:
    add("-o", "--output", required=True, help="the members to write, .nc or .zarr")
    add(
        "--seed",
        type=int,
        help="the same seed gives the same members (default: a fresh one, recorded in the file)",
    )
    add("--region", type=_region, help=f"draw only within this region: {_REGION}")
    add("--variables", type=_names, metavar="A,B", help="draw only these variables")
    add(
        "--at",
        metavar="FILE",
        help="draw at the sites of a CSV file with the columns name,latitude,longitude, or at the "
        "positions and times of a data file",
    )
    add(
        "--standalone",
        action="store_true",
        help="draw the sites of --at from a small model of their own: far faster, with the same "
        "law but other numbers",
    )
    add("--time-first", action="store_true", help="make time the first dimension, as cdo needs")
    add("--start", help="the first date, such as 2015 or 2015-03-01")
    add("--end", help="the last date")
    add(
        "--denoise",
        action="store_true",
        help="draw about the mean without its sampling noise, which all members would share",
    )
    add(
        "--match",
        action="store_true",
        help="give each group of as many members as were fitted exactly the real mean and spread",
    )
    _reading(add)


def _judging(add: Callable[..., Any]) -> None:
    _real_members(add)
    add("-o", "--output", help="write the whole result to this file")
    add("--plot", metavar="PNG", help="write a figure of the result to this file")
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
    add("--variables", type=_names, metavar="A,B", help="the variables to fit (default: all)")
    add(
        "--method",
        choices=METHODS,
        help="paper is Song, Khalid and Genton (2024) as published; moments, the default, also "
        "lets the spread follow the weather",
    )
    add(
        "--marginal",
        choices=MARGINALS,
        help="the shape of the members' distribution: heavy tails (tukey_h, the default), tails "
        "and skew (tukey_gh), or neither",
    )
    add("--order", type=int, help="how many earlier time steps each step depends on (default: 2)")
    add(
        "--bandlimit",
        type=int,
        help="the spatial patterns resolve features down to 180 / BANDLIMIT degrees across "
        "(default: from the grid spacing)",
    )
    add(
        "--modes",
        type=int,
        help="how many spatial patterns to fit (default: from --bandlimit and the region)",
    )
    add(
        "--bounds",
        action=_Pairs,
        const=_bounds,
        metavar="NAME=LOW:HIGH",
        help="limits that a variable keeps to, such as tcc=0:1, or tp=0: for no upper one; "
        "repeatable",
    )
    add(
        "--no-history",
        dest="history",
        action="store_false",
        help="leave out the mean and spread of each step, so that the state does not grow; "
        "emulate then needs --mean",
    )
    _absorbing(add)

    add = _command(subparsers, commands.update)
    add("state", metavar="STATE", help=_STATE)
    add(
        "--overlap",
        choices=("raise", "skip", "replace"),
        help="for steps that the state has already: stop with an error (raise, the default), "
        "pass over them (skip), or let them replace provisional ERA5T steps and pass over "
        "the rest (replace)",
    )
    _absorbing(add)

    add = _command(subparsers, commands.info)
    add("state", metavar="STATE", help=_STATE)
    add("--json", action="store_true", help="print JSON, for a script")

    add = _command(subparsers, commands.emulate)
    add("state", metavar="STATE", help=_STATE)
    add("--members", type=int, help="how many to draw (default: as many as were fitted)")
    add("--mean", metavar="FILE", help="draw about this ensemble mean, which may be of other dates")
    add("--spread", metavar="FILE", help="the members' standard deviation at the dates of --mean")
    add(
        "--ddof",
        type=int,
        help="1 if --spread was worked out by dividing by the number of members less one "
        "(default: 0)",
    )
    _drawing(add)

    add = _command(subparsers, commands.enlarge)
    _real_members(add)
    add("--members", type=int, required=True, help="how many to draw")
    add("--state", help=f"{_STATE}, as from hindcasts (default: learn from these members)")
    _missing(add)
    _drawing(add)

    add = _command(subparsers, commands.check)
    add("state", metavar="STATE", help=_STATE)
    add("--json", action="store_true", help="print every row as JSON, for a script")
    add("--seed", type=int, help="the same seed gives the same report (default: a fresh one)")
    _judging(add)

    add = _command(subparsers, commands.evaluate)
    add("emulation", metavar="EMULATION", help="a file that xosg emulate wrote")
    _judging(add)

    add = _command(subparsers, commands.fetch)
    add("--region", type=_region, required=True, help=_REGION)
    add(
        "--start",
        required=True,
        help="the first year, month or day, such as 2014, 2014-03 or 2014-03-10",
    )
    add("--end", required=True, help="the last year, month or day, which is included")
    add(
        "--variables",
        type=_names,
        metavar="A,B",
        help="ERA5's short names, or the Climate Data Store's long ones (default: u10,v10)",
    )
    add(
        "--product",
        choices=("ensemble_members", "ensemble_mean", "ensemble_spread"),
        help="default: ensemble_members, which fitting needs",
    )
    add(
        "--refresh",
        action="store_true",
        help="download again the files that hold provisional ERA5T days",
    )
    add("-o", "--output", dest="directory", help="the folder for the files (default: this one)")
    _progress(add)
    return parser


def parse(argv: Sequence[str]) -> dict[str, Any]:
    # argparse would take a box that starts in the west, -10,4,36,44, for an option, and a file
    # after --deaccumulate for a variable.
    words: list[str] = []
    for word in argv:
        if words[-1:] == ["--region"] and _BOX.fullmatch(word):
            words[-1] += f"={word}"
        elif words[-1:] == ["--deaccumulate"] and _PATH.search(word):
            words[-1:] = ["--deaccumulate=", word]
        else:
            words.append(word)
    return vars(_parser().parse_args(words))
