"""The attributes that say where data came from and how they may be used."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xosg._coords import cf

_KEYS = re.compile(
    r"(?i)source|institution|licen[cs]e|references|attribution|citation|doi|copyright"
    r"|acknowledge?ments?|terms_(of|for)_use"
)
PAPER = {
    "references": "Method: after Song, Khalid and Genton (2024), https://arxiv.org/abs/2410.08945"
}
# Where each file names itself as the source, a state would otherwise grow without end.
_LONGEST_SOURCE = 20_000


def joined(*given: Mapping[Any, Any]) -> dict[str, str]:
    """The credits among these attributes. Texts that differ become paragraphs, in this order."""
    found: dict[str, list[str]] = {}
    for attrs in given:
        for key in filter(_KEYS.fullmatch, map(str, attrs)):
            known, value = found.setdefault(key, []), attrs[key]
            if value is not None and (key != "source" or sum(map(len, known)) < _LONGEST_SOURCE):
                texts = map(cf.text, value if isinstance(value, list) else [value])
                paragraphs = dict.fromkeys(own for text in texts for own in text.split("\n\n"))
                known += [own for own in paragraphs if own.strip() and own not in known]
    return {key: "\n\n".join(known) for key, known in found.items() if known}


def of(*given: object) -> dict[str, str]:
    """Of any Datasets and DataArrays. CF lets each variable have a source of its own."""
    holders: list[xr.Dataset | xr.DataArray | xr.Variable] = []
    for data in given:
        holders += [data] if isinstance(data, xr.Dataset | xr.DataArray) else []
        holders += data.data_vars.variables.values() if isinstance(data, xr.Dataset) else []
    return joined(*(holder.attrs for holder in holders))
