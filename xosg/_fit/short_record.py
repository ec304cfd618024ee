"""Say once that a record is short, rather than at every update and emulation."""

import zlib

from xosg._runtime import warn
from xosg._state.state import Mosaic
from xosg.errors import ShortRecordWarning

_told: set[tuple[object, ...]] = set()


def warn_if_short(mosaic: Mosaic, *, new_fit: bool = False) -> None:
    """Warn of a new fit, and of any other state if this process has not warned of its lineage."""
    if not (shortfall := mosaic.shortfall):
        return
    lineage = _lineage(mosaic)
    if new_fit or lineage not in _told:
        warn(shortfall, ShortRecordWarning)
        _told.add(lineage)


def _lineage(mosaic: Mosaic) -> tuple[object, ...]:
    """What updating, merging and saving leave as it was."""
    first = mosaic.first
    method, basis = first.method, first.basis.values
    fields, pattern = tuple(first.layout.fields), zlib.crc32(basis[0].tobytes())
    return method.name, method.order, method.members, fields, basis.shape, pattern
