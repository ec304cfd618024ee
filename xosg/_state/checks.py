"""Writing a node's arrays and settings with checksums, and reading them back checked.

A node is a state's Dataset, or a mosaic's map or seams. Its settings list a shape and a checksum
for each array, and from format 2 on the settings have a checksum too.
"""

import hashlib
import itertools
import json
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy import ndarray

from xosg._cluster import scratch
from xosg._coords import cf
from xosg._numerics.stored import Arrays, Declaration
from xosg.errors import StateError

# By name, each array's shape and checksum.
Checks = dict[str, list]
# Of the variables that hold a history.
ENDINGS = ("_mean", "_spread", "_residual_spread")
# The texts that a missing label may have had. With many gaps there are too many ways to try.
_GAPS, _MOST_GAPS_TRIED = ("None", "nan", "<NA>", ""), 4
Part = TypeVar("Part", bound=Arrays)


def damaged(detail: str) -> StateError:
    return StateError(
        f"The state is damaged, or was cut or renamed: {detail}.",
        advice="Only its time axis may be selected from; reopen the whole state, or restore it "
        "from a copy.",
    )


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn whatever goes wrong in reading a node into a `StateError`."""
    try:
        yield
    except (StateError, MemoryError, PermissionError):
        raise
    except KeyError as error:
        raise damaged(f"{error.args[0]} is missing") from error
    except Exception as error:  # each library has errors of its own
        raise damaged(f"xosg_settings or a variable cannot be read ({error})") from error


def checksum(values: ndarray) -> int:
    """The CRC-32 of the values, whatever the byte order or the width of their integers."""
    dtype = np.dtype(np.int64) if values.dtype.kind in "iu" else values.dtype
    found = zlib.crc32(
        np.ascontiguousarray(values, dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data
    )
    scratch.forget(values)
    return found


def checks_of(arrays: Mapping[str, ndarray]) -> Checks:
    return {name: [list(values.shape), checksum(values)] for name, values in arrays.items()}


def verify(found: Mapping[str, Any], expected: Mapping[str, Any]) -> None:
    for name, check in found.items():
        if check != expected[name]:
            raise damaged(f"the values of {name} have changed")


def shaped(data: xr.Dataset, name: str, dims: list[str], shape: list[int]) -> xr.Variable:
    """A variable, with its dimensions in this order. A length of -1 may be any."""
    variable = data.variables[name]
    for dim, size in zip(dims, shape, strict=True):
        if size != -1 and variable.sizes.get(dim) != size:
            raise damaged(f"{name} has length {variable.sizes.get(dim, 0)} along {dim}, not {size}")
    return variable if variable.dims == tuple(dims) else variable.transpose(*dims)


# A node may hold a second set of statistics, and a model. Their names and long names start so.
FINAL, MODEL = "final_", "model_"
_LONG_PREFIXES = {"": "", FINAL: "final steps: ", MODEL: "model: "}


def _prefixed(declared: Declaration, prefix: str) -> Declaration:
    """Dimensions start with osg_, which keeps them apart from the user's."""
    return Declaration(
        prefix + declared.name,
        tuple(f"osg_{prefix}{dim}" for dim in declared.dims),
        _LONG_PREFIXES[prefix] + declared.long_name,
    )


def write_arrays(
    parts: Iterable[Arrays | None], prefix: str = ""
) -> tuple[dict[str, xr.Variable], Checks]:
    """The variables that store these parts, and their checks.

    Empty arrays are left out. A model's are still listed, since nothing else tells their shapes.
    """
    variables = {}
    for part in filter(None, parts):
        for declared, values in part.arrays().items():
            if values.size or prefix == MODEL:
                own = _prefixed(declared, prefix)
                variables[own.name] = xr.Variable(
                    own.dims, values, {"long_name": own.long_name}, {"_FillValue": None}
                )
    listed = checks_of({name: variables[name].values for name in sorted(variables)})
    return {name: variable for name, variable in variables.items() if variable.size}, listed


def read_arrays(
    data: xr.Dataset, declarations: Iterable[Declaration], checks: Checks, prefix: str = ""
) -> dict[str, ndarray]:
    """Those of the declared arrays that `write_arrays` stored, verified, by declared name."""
    arrays = {}
    for declared in declarations:
        if (own := _prefixed(declared, prefix)).name in checks:
            shape = checks[own.name][0]
            values = (
                np.empty(shape) if 0 in shape else shaped(data, own.name, [*own.dims], shape).values
            )
            verify(checks_of({own.name: values}), checks)
            arrays[declared.name] = values
    return arrays


def read_like(empty: Part, data: xr.Dataset, checks: Checks, prefix: str = "") -> Part:
    """A part, given one of no steps, which has the arrays that were too empty to store."""
    unstored = {one.name: array for one, array in empty.arrays().items() if not array.size}
    return empty.from_arrays(unstored | read_arrays(data, empty.declarations(), checks, prefix))


def read_any(kind: type[Part], data: xr.Dataset, checks: Checks, prefix: str = "") -> Part | None:
    """A part that a node need not have."""
    arrays = read_arrays(data, kind.declarations(), checks, prefix)
    return kind.from_arrays(arrays) if arrays else None


def fingerprint(attrs: Mapping[Any, Any]) -> str:
    """Of a node's settings, and so of all the arrays whose checksums they list."""
    return hashlib.sha256(f"{attrs['xosg_format']}{attrs['xosg_settings']}".encode()).hexdigest()


def _comparable(values: object) -> ndarray:
    """Labels or an attribute, in a form that a round trip through any file leaves the same."""
    array = np.ravel(np.asarray(values))
    if array.dtype.kind in "Mm":
        array = (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
    if array.dtype.kind in "fiub":
        return np.nan_to_num(array.astype(float), nan=np.inf)
    texts = [x.decode() if isinstance(x, bytes) else str(x) for x in array]
    return np.frombuffer(json.dumps(texts).encode(), np.uint8)


def label_checks(
    coords: Mapping[str, xr.Variable], attrs: Mapping[str, Any] | None = None
) -> dict[str, int]:
    """Checksums of coordinates, of the attributes that give them meaning, and of `attrs`."""
    found = dict(attrs or {})
    for name, coordinate in coords.items():
        values, own = coordinate.values, coordinate.attrs
        # A file may give cftime's dates back as NumPy's, and durations as numbers with units.
        if not (values.size and hasattr(values.flat[0], "calendar")):
            found[name] = values
        meaningful = own.keys() if "grid_mapping_name" in own else own.keys() & {"units"}
        found |= {f"{name}:{key}": own[key] for key in meaningful}
    return {name: checksum(_comparable(found[name])) for name in sorted(found)}


def verify_labels(
    found: Mapping[str, int], expected: Mapping[str, int], format2: Mapping[str, xr.Variable]
) -> None:
    """Attributes may have been added since. `format2` has the labels in a file of that format."""
    for name, check in expected.items():
        if found.get(name) == check or (format2 and name.partition(":")[2] in cf.ENCODING):
            continue
        if not (name in format2 and _had_checksum(format2[name].values, check)):
            raise damaged(
                f"the values of {name} have changed" if name in found else f"{name} is missing"
            )


def _had_checksum(stored: ndarray, check: int) -> bool:
    """Format 2 summed labels before they were stored, and Python objects as their text.

    So numbers may have been text; a gap, None or NaN; and a name, padded with zero bytes.
    """
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in stored.flat]
    gaps = [i for i, text in enumerate(texts) if text in ("", "nan")]
    if len(gaps) > _MOST_GAPS_TRIED:
        return True
    forms = [texts, [text.removesuffix(".0") for text in texts]]
    forms += [[text.ljust(width, "\0") for text in texts] for width in range(129) if not gaps]
    for form, fills in itertools.product(forms, itertools.product(_GAPS, repeat=len(gaps))):
        for i, fill in zip(gaps, fills, strict=True):
            form[i] = fill
        if checksum(_comparable(np.array(form, object))) == check:
            return True
    return False


def composed(name: str) -> str:
    """NetCDF joins each letter of a name with its accents, which macOS keeps apart."""
    return unicodedata.normalize("NFC", name)


def spelled(name: str) -> str:
    """A variable's or a dimension's name in NetCDF, with a code for any character that it bars."""
    barred = r"^[^\w\x80-\U0010ffff]|[\x01-\x1f\x7f]| \Z"
    return re.sub(barred, lambda found: f"x{ord(found[0]):02x}", composed(name))


def with_names_as_fitted(data: xr.Dataset) -> xr.Dataset:
    """Where NetCDF has respelled a name. The settings have it as it was."""
    settings = str(data.attrs.get("xosg_settings"))
    texts = set()
    for text in set(re.findall(r'"(?:[^"\\]|\\.)*"', settings)):
        with suppress(ValueError):  # damage is reported when the settings are read
            texts.add(json.loads(text))
    names = {
        spelled(text + ending): text + ending
        for text in texts
        for ending in ("", *ENDINGS)
        if spelled(text) != text and spelled(text) not in texts
    }
    present = {name: names[name] for name in names.keys() & {*data.variables, *data.dims}}
    return data.rename(present) if present else data


def _seal(text: str, version: int) -> str:
    return f"{zlib.crc32(f'{version}{text}'.encode()):08x}"


def write_settings(settings: Mapping[str, Any], version: int) -> dict[str, str]:
    """The attributes that store a node's settings."""
    text = json.dumps(settings)
    return {"xosg_settings": text} | (
        {"xosg_checksum": _seal(text, version)} if version > 1 else {}
    )


def read_settings(attrs: Mapping[Any, Any], version: int) -> dict[str, Any]:
    text = attrs["xosg_settings"]
    settings = json.loads(text)
    if (version > 1 or "xosg_checksum" in attrs) and attrs["xosg_checksum"] != _seal(text, version):
        raise damaged("xosg_settings has changed")
    return settings
