"""Labels of members, stations and levels, compared however they are held."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
from numpy import ndarray

Label = str | int | float
_NAMING = re.compile(
    r"(?i)member|variant|reali[sz]ation|model|source_id|gcm|rcm|station|site|label"
    r"|(?<![a-z])(ens(emble)?|run)(?![a-z])|^(name|number|id)s?$"
)


def text(raw: str | bytes) -> str:
    """Bytes as UTF-8 or else, as older files have them, as Latin-1."""
    raw = raw if isinstance(raw, bytes) else raw.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _plain(label: object) -> Label:
    if isinstance(label, np.number) and not isinstance(label, np.timedelta64):
        label = label.item()
    if isinstance(label, bytes):
        label = text(label)
    return label if isinstance(label, int | float) else str(label)


def plain_labels(values: ndarray) -> list[Label]:
    """As Python's own text and numbers."""
    return [_plain(label) for label in np.ravel(values)]


def _key(label: Label) -> str:
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return str(np.float32(label)) if isinstance(label, float) else str(label).strip("\0 ")


def keys(labels: Sequence[Label] | ndarray) -> list[str]:
    """Text that is equal for equal labels: b"a " and "a", or 1, 1.0 and "1", or NaN and NaN."""
    if isinstance(labels, ndarray | np.generic):
        labels = np.ravel(labels)
        if labels.dtype.kind in "Mm":
            labels = labels.astype(f"{labels.dtype.kind}8[s]")
    return [_key(_plain(label)) for label in labels]


def is_naming(name: Hashable) -> bool:
    """Whether a coordinate of this name says who a member or a station is."""
    return bool(_NAMING.search(str(name)))


def is_text(values: ndarray) -> bool:
    if values.dtype.kind == "O":
        return values.size > 0 and isinstance(values.flat[0], str | bytes)
    return values.dtype.kind in "SUT"


def only_counts(labels: Sequence[str]) -> bool:
    """Whether these keys are 0, 1, 2, ... or 1, 2, 3, ..., which may be no more than positions."""
    return any(list(labels) == [str(i + first) for i in range(len(labels))] for first in (0, 1))


def indices(wanted: Sequence[object], found: Sequence[object]) -> ndarray:
    """Where each wanted key is among those found: -1 if it is not there, or not there once."""
    if list(wanted) == list(found):
        return np.arange(len(wanted))
    where: dict[object, int] = {}
    for index, label in enumerate(found):
        where[label] = -1 if label in where else index
    return np.array([where.get(label, -1) for label in wanted], int)
