"""How true each method is to the data, as a Markdown table.

A figure is emulated over real unless its row says otherwise, with one for each variable.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import measured_cases as measured
import scored_cases as scored

import xosg

METHODS = ("moments", "paper")
DATA = Path(__file__).parents[2] / "shared" / "data"
SLOW = {16: 0.08, 200: 0.05}

CASES = {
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


def rows(title, case, folder, methods):
    """The table's rows for one case, each a label and a cell for every method."""
    columns = []
    for method in methods:
        try:
            columns.append(case(folder, method))
        except xosg.errors.NotEnoughDataError:
            columns.append({})
        except FileNotFoundError as error:
            yield [f"**{title}**", *[f"skipped: no {Path(error.filename).name}"] * len(methods)]
            return
    yield [f"**{title}**", *("" if column else "too little data" for column in columns)]
    for label in max(columns, key=len):
        yield [label, *(", ".join(f"{float(x):z.3f}" for x in c.get(label, [])) for c in columns)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=DATA, help="where the real files are"
    )
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE", help=", ".join(CASES)
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", xosg.errors.XosgWarning)
    print(f"| | {' | '.join(given.methods)} |\n|---|{'---|' * len(given.methods)}")
    for name in given.cases:
        for row in rows(*CASES[name], given.folder, given.methods):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
