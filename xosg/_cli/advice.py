"""The library's messages advise in Python's terms. This puts them in the command's."""

import re

_OPTIONS = (
    "overlap|missing|method|variables|modes|bandlimit|bounds|block|mean|spread|match|region|at"
    "|order|members|ddof"
)

# Calls that a command or an option stands for. These come first, and may name keywords.
_CALLS = {
    r"This Dataset is not an xosg state: .*": (
        "This is not a state. Give a file that xosg fit wrote, before any other files."
    ),
    r"call data\.osg\.update\(state\); to score it, emulate from it first": (
        "run xosg update STATE FILES; to score it, run xosg emulate first"
    ),
    r"Call state\.close\(\), then open it again": "Run the command again",
    r"close it and open it again": "run the command again",
    r"Open it again with xosg\.open_state and repeat your update.*": (
        'Run the update again, with overlap="skip".'
    ),
    r"open them with xosg\.open_ensemble": "give the files as they were before joining",
    r"or give an xosg\.Region|or an xosg\.Region": "or a box WEST,EAST,SOUTH,NORTH, or a file",
    r"; or, if it is a grid, open it and pass the Dataset": "",
    r"Give them as in xarray\.Dataset\(.*\), or": (
        "Give a CSV file with the columns name,latitude,longitude, or"
    ),
    r"with (ds\[\[\.\.\.\]\]|drop_vars) or a fit's": "with a fit's",
    r"; for several named regions, call \.osg\.fit_mosaic": "",
    r"\.osg\.fit_mosaic\(\)": "Python's .osg.fit_mosaic()",
    r"ask the CDS for product_type 'ensemble_members'": (
        "use xosg fetch --product ensemble_members"
    ),
    r"axes= is a dict with keys among": "The ROLE of --axis is one of",
    r"axes= gives": "--axis gives",
    r"bounds= maps some of (\[.*?\]) to .*?; got": r"bounds= takes NAME=LOW:HIGH for \1; got",
    r"are \(low, high\), low below high and either None": (
        "are LOW:HIGH, with LOW below HIGH and either left empty"
    ),
    r"time=slice\(.*?\) is not among": "The dates of --start and --end are not among",
    r"(?<!\S)time=(?=[;.,]|$)": "--start and --end",
}

# A keyword starts a word, so that a path such as data/members=5 is left alone.
_KEYWORDS = {
    r"axes=\{'(\w+)': '([^']+)'\}": r"--axis \1=\2",
    r"axes=\{'(\w+)': (?:\.\.\.|its name)\}": r"--axis \1=NAME",
    r"axes=\{'lat': \.\.\., 'lon': \.\.\.\}": "--axis lat=NAME --axis lon=NAME",
    r"(?<!\S)axes=": "--axis",
    rf"""(?<!\S)({_OPTIONS})=(?:"(\w+)"|'([^']*)'|(\d+))""": r"--\1 \2\3\4",
    rf"(?<!\S)({_OPTIONS})=(\[\.\.\.\]|True|(?=[ .,;:]|$))": r"--\1",
}

# Advice to change the data or the region, for which there is no option; and how each is saved.
_IN_PYTHON = {
    r" (ds[.\[]|xarray\.|pandas\.|assign_coords|convert_calendar|set_index)": "to_netcdf",
    r" the attribute missing_value": "to_netcdf",
    r" (geopandas\.|set_crs)": "to_file",
}


def _listed(match: re.Match[str]) -> str:
    return "--variables " + ",".join(re.findall(r"'([^']*)'", match[1]))


def for_the_shell(message: str) -> str:
    """The message on one line, with options in the place of calls and keywords."""
    text = " ".join(message.split())
    text = re.sub(r"\bvariables=\[('.*?')\]", _listed, text)
    for pattern, spelling in (_CALLS | _KEYWORDS).items():
        text = re.sub(pattern, spelling, text)
    for sign, writer in _IN_PYTHON.items():
        if re.search(sign, text):
            return f"{text} (Make such changes in Python, save with {writer}, and give that file.)"
    return text
