"""What a variable is, by its name and all its attributes: a difference, a total, or bounded.

`cf.described` writes the first two into the attributes that a state keeps, so that what only the
fitted file said of a variable is still known when later data do not say it.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from xosg._coords import units

Attrs = Mapping[Any, Any]

_DIFFERENCE_STANDARD = re.compile(
    r"anomaly|difference|depression|standard_error|^change_|^tendency_|showalter|total_totals"
)
_DIFFERENCE_WORDS = re.compile(
    r"\b(?<!plus )anom(aly|alies|s)?\b(?! (correct|adjust|based|method|initiali|added))"
    r"|\b(dtr|ssta|t2a|2ta|standard deviation)\b|\b(point|dewpoint|bulb) depression"
    r"|(temperature|diurnal) (range|difference|change|increment|departure|bias(?! (corr|adj)))"
    r"|\b(change|difference|increase) (in|of) [\w ]*temperature|\bdelta\b"
    r"|temperature relative to (the )?(\d{4}|pre ?industrial)"
)
# ERA5's accumulated variables.
_TOTAL_NAMES = {
    *("tp", "cp", "lsp", "sf", "csf", "lsf", "e", "pev", "es", "ro", "sro", "ssro", "smlt", "lspf"),
    *("ssrd", "ssr", "strd", "str", "fdir", "tisr", "tsr", "ttr", "slhf", "sshf", "sund", "uvb"),
    *("ssrdc", "ssrc", "strdc", "strc", "cdir", "tsrc", "ttrc"),
    *("ewss", "nsss", "lgws", "mgws", "bld", "gwd", "vimd"),
}
_TOTAL_WORDS = re.compile(r"accumulated|time integrated|integral (of .*)?wrt time|sunshine")
_WATER = re.compile(
    r"precip(?!itable)|\brain|snow ?(fall|melt)|evapo|run ?off"
    r"|\b(pr|prcp|prec|pcp|apcp|ppt|rr|tp|pet)\d*\b"
)
# Where cfgrib, NCL and netCDF-Java put GRIB's statistical process.
_PROCESS = re.compile(r"(?i)step_?type|statistical_(process|interval)")
_TIME = re.compile(r"(?i)time|step|period|lead|date|^t$")
_RATES = ("m s-1", "kg m-2 s-1", "W m-2")

# These match CF standard names, and long names once they are spelled with underscores.
_NOT_NEGATIVE = re.compile(
    r"(integral_wrt_time_of_|integral_of_)?(lwe_)?(thickness_of_)?("
    r"(total_|convective_|stratiform_|large_scale_|solid_)?(precipitation|rainfall|snowfall)"
    r"(_amount|_flux|_rate)?|surface_snow_(thickness|amount)|sea_ice_thickness"
    r"|(\d+_metre_)?wind_speed(_of_gust)?|sea_(water|ice)_speed|sea_surface_\w+_significant_height"
    # Air can be supersaturated, and ERA5's often is.
    r"|(specific|relative)_humidity|humidity_mixing_ratio|(mass|mole)_(fraction|concentration)_of_\w+"
    r"|atmosphere_(mass_content_of_\w+|water_vapou?r_content|boundary_layer_thickness)"
    r"|atmosphere_(specific_)?convective_available_potential_energy(_wrt_surface)?"
    r"|surface_(direct_|diffuse_)?downwelling_shortwave_flux_in_air(_assuming_clear_sky)?"
    r"|toa_incoming_shortwave_flux|duration_of_sunshine|sunshine_duration|visibility_in_air"
    r")(_wrt_time)?"
)
_FRACTION = re.compile(
    r"\w*(cloud|sea_ice|snow)_area_fraction(_in_atmosphere_layer)?|(surface|sea_ice)_albedo"
    r"|(total|low|medium|high|fraction_of)_cloud_cover"
)
_FRACTION_NAMES = {"tcc", "lcc", "mcc", "hcc", "siconc", "cc", "clt", "fal"}
# The usual short names of what is never negative, by the units that they may have.
_UNITS_OF = {
    name: kinds.split(",")
    for kinds, names in {
        "m,kg m-2,m s-1,kg m-2 s-1": "tp cp lsp sf csf lsf mtpr avg_tprate crr lsrr pr prc prsn "
        "prAdjust prate prcp precip ppt apcp rr PRECT PRECC PRECL TOT_PREC RAINC RAINNC",
        "m,kg m-2": "tcwv tcw prw tclw tciw tcrw tcsw blh swh shww shts hmax sd sde snd snw",
        "J m-2,W m-2": "ssrd ssrdc fdir cdir tisr uvb rsds rsdt",
        "m s-1": "si10 si100 i10fg fg10 10si 10fg sfcWind sfcWindmax ws ws10 ws100",
        "J kg-1": "cape",
        "s": "sund",
        "1": "q r clwc ciwc crwc cswc hurs huss hus hur " + " ".join(_FRACTION_NAMES),
    }.items()
    for name in names.split()
}
# Names so short that they say what a variable is only together with its units.
_AMBIGUOUS = {"q", "r", "ws", "cc", "sd", "fal", "rr", "ppt"}


def _words(name: Hashable, attrs: Attrs) -> str:
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(name))
    said = f"{name} / {attrs.get('standard_name', '')} / {attrs.get('long_name', '')}"
    return re.sub(r"[-_ ]+", " ", said.lower())


def _is_in(attrs: Attrs, *kinds: str) -> bool:
    return any(units.size_in(attrs.get("units"), kind) for kind in kinds)


def _methods(attrs: Attrs) -> list[tuple[str, str]]:
    """The axes and the method of each entry of cell_methods (CF 1.11, section 7.3)."""
    text = re.sub(r"\([^)]*\)", " ", str(attrs.get("cell_methods", "")))
    return [(axes, how.lower()) for axes, how in re.findall(r"((?:\w+ ?: *)+)(\w+)", text)]


def is_difference(name: Hashable, attrs: Attrs) -> bool:
    """Such as an anomaly. As a temperature it converts with no offset: 1 °C is 1 K."""
    declared = str(attrs.get("units_metadata"))
    return bool(
        "difference" in declared
        or str(attrs.get("units")).startswith(("delta_", "Δ"))
        or _DIFFERENCE_STANDARD.search(str(attrs.get("standard_name")))
        or any(how in ("range", "standard_deviation") for _, how in _methods(attrs))
        or ("on_scale" not in declared and _DIFFERENCE_WORDS.search(_words(name, attrs)))
    )


def conversion(name: Hashable, found: Attrs, wanted: Attrs, what: str) -> tuple[float, float]:
    """The scale and offset from one's units to the other's. Either may say it is a difference."""
    scale, offset = units.conversion(what, found.get("units"), wanted.get("units"))
    relative = offset and (is_difference(name, found) or is_difference(name, wanted))
    return scale, 0.0 if relative else offset


def is_summed(attrs: Attrs) -> bool:
    """Whether cell_methods says that it is a sum over time."""
    return any(
        how in ("sum", "accumulation") and any(map(_TIME.search, re.findall(r"\w+", axes)))
        for axes, how in _methods(attrs)
    )


def was_accumulated(attrs: Attrs) -> bool:
    """Whether GRIB said so, unless the units show that it has been made a rate since."""
    processes = (str(attrs[key]).lower() for key in attrs if _PROCESS.search(str(key)))
    return any("accum" in said for said in processes) and not _is_in(attrs, *_RATES, "Pa")


def is_total(name: Hashable, attrs: Attrs) -> bool:
    """An amount over a period, with no value at a time within it. A rate, as in mm/h, is none."""
    if _is_in(attrs, *_RATES):
        return False
    if is_summed(attrs) or was_accumulated(attrs):
        return True
    words, own = _words(name, attrs), str(attrs.get("units", ""))
    if _is_in(attrs, "K", "Pa"):
        return False
    if name in _TOTAL_NAMES or _TOTAL_WORDS.search(words):
        return True
    if _is_in(attrs, "J m-2"):
        return "radiation" in words or "flux" in words
    amount = _is_in(attrs, "m", "kg m-2") or "water equiv" in own
    unknown = not own and not re.search("rate|flux|intensity", words)
    return bool(_WATER.search(words) and not re.search("column|content", words)) and (
        amount or unknown
    )


def natural_bounds(name: str, attrs: Attrs) -> tuple[float | None, float | None]:
    """By any of its names. Against an unknown standard name, a short one needs the units too."""
    if is_difference(name, attrs):
        return None, None
    standard, own = attrs.get("standard_name"), attrs.get("units")
    spelled = [standard or name, re.sub(r"[- ]", "_", attrs.get("long_name", "").lower())]
    by_short_name = name in _UNITS_OF and (
        not (standard or name in _AMBIGUOUS) or _is_in(attrs, *_UNITS_OF[name])
    )
    if any(map(_FRACTION.fullmatch, spelled)) or (by_short_name and name in _FRACTION_NAMES):
        return 0.0, units.size_in(own, "1") and units.size_in("1", str(own))
    return 0.0 if by_short_name or any(map(_NOT_NEGATIVE.fullmatch, spelled)) else None, None
