"""How true xosg is to the data, as two Markdown tables.

scores: CRPS and energy score on real members that were left out. The first generator's score is
given, and each other's as per cent above it (worse), with a standard error.

ratios: statistics of each method, emulated over real unless the row says otherwise, with a figure
for each variable.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import derived_cases as derived
import left_out
import measured_cases as measured
import scored_cases as scored
from generators import GENERATORS, VARIANTS

import xosg

METHODS = ("moments", "paper")
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SLOW = {16: 0.08, 200: 0.05}

RATIOS = {
    "derived": ("Derived: ERA5 at one point", derived.era5),
    "derived-other-year": ("Derived: each year from a fit of the other", derived.era5_other_year),
    "derived-between": ("Derived: ERA5, fitted on every second step", derived.era5_between_steps),
    "daily-range": ("Derived: SEAS5 over Catalonia", derived.catalonia_range),
    "leads": ("Spread by lead: ten SEAS5 members (Korea, Catalonia)", derived.by_lead),
    "falling": ("A synthetic spread that falls fourfold", derived.falling_spread),
    "texture-bccaq": ("Texture: BCCAQ annual temperature", derived.bccaq_texture),
    "era5": ("ERA5 at one point (u10, v10)", scored.era5_point),
    "era5-new-dates": ("ERA5, fitted on 2008, given 2009's mean", scored.era5_new_dates),
    "synthetic": ("Synthetic ARP, 1,460 steps (u10, v10)", scored.synthetic),
    "cfs": ("CFSv2, default band limit (tasmax, tasmin)", scored.cfs),
    "cfs-25": ("CFSv2, band limit 25", partial(scored.cfs, bandlimit=25)),
    "rain": ("System 4 daily rain", scored.rain),
    "era5-means": ("Long means: ERA5 at one point (u10, v10, temperature)", measured.era5_means),
    "seas5-korea": ("Long means: SEAS5 over Korea (t2m)", measured.seas5_korea),
    "seas5-catalonia": ("Long means: SEAS5 over Catalonia (t2m)", measured.seas5_catalonia),
    "bccaq": ("Long means: BCCAQ annual temperature", measured.bccaq),
    "synthetic-slow": (
        "Long means: synthetic, with slow offsets (u10, v10)",
        partial(measured.synthetic_means, slow=SLOW),
    ),
    "synthetic-fast": (
        "Long means: synthetic, with none",
        partial(measured.synthetic_means, slow=None),
    ),
    "texture": ("Texture: CFSv2, default band limit (tasmax, tasmin)", measured.cfs_texture),
    "texture-25": ("Texture: CFSv2, band limit 25", partial(measured.cfs_texture, bandlimit=25)),
    "seams-cfs": ("Seams: CFSv2 in four regions (tasmax, tasmin)", measured.cfs_seams),
    "seams-globe": ("Seams: a synthetic globe in four regions (u10, v10)", measured.globe_seams),
    "rain-totals": ("Totals and texture: System 4 daily rain", measured.rain_totals),
}


def ratio_rows(title, case, folder, methods):
    """The table's rows for one case, each a label and a cell for every method."""
    columns = []
    for method in methods:
        try:
            columns.append(case(folder, method))
        except xosg.errors.NotEnoughDataError:
            columns.append({})
    yield [f"**{title}**", *("" if column else "too little data" for column in columns)]
    for label in max(columns, key=len):
        yield [label, *(", ".join(f"{float(x):z.3f}" for x in c.get(label, [])) for c in columns)]


def print_table(columns, cases):
    """Each case is a name and its rows, which are worked out as they are printed."""
    print(f"\n| | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for name, rows in cases.items():
        try:
            for row in rows:
                print(f"| {' | '.join(row)} |", flush=True)
        except FileNotFoundError as error:
            print(f"| **{name}** skipped: no {Path(error.filename).name} |{' |' * len(columns)}")


def main(words=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, generators = parser.add_argument, GENERATORS | VARIANTS

    def add_names(*flags, among, **options):
        add(*flags, choices=among, metavar="NAME", help=", ".join(among), **options)

    add("folder", nargs="?", type=Path, default=DATA, help="where the real files are")
    add_names("--scores", among=left_out.CASES, nargs="*")
    add_names("--generators", among=generators, nargs="+", default=[*GENERATORS])
    add("--fitted", type=int, help="for scores, fit on at most this many members")
    add("--members", type=int, help="for scores, draw this many members")
    add("--store", type=Path, help="keep and reuse here the scores of all generators but the first")
    add_names("--ratios", "--cases", among=RATIOS, nargs="*")
    add_names("--methods", among=METHODS, nargs="+", default=METHODS)
    parser.epilog = "--scores or --ratios alone gives all of that table; neither gives both."
    given = parser.parse_args(words)
    warnings.simplefilter("ignore", xosg.errors.XosgWarning)
    if given.scores is None and given.ratios is None:
        given.scores = given.ratios = []
    if given.scores is not None:
        cases = {}
        for name in given.scores or left_out.CASES:
            case = left_out.CASES[name]
            case = case._replace(members=given.members or case.members)
            cases[name] = left_out.rows(
                case, given.folder, given.generators, given.fitted, given.store
            )
        print_table(given.generators, cases)
    if given.ratios is not None:
        names = given.ratios or RATIOS
        cases = {name: ratio_rows(*RATIOS[name], given.folder, given.methods) for name in names}
        print_table(given.methods, cases)


if __name__ == "__main__":
    main()
