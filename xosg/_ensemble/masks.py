"""Cells that are always missing, as land is in an ocean field."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from xosg._advice import Phrase, in_python
from xosg._numerics.arrays import is_value
from xosg._runtime import warn
from xosg.errors import InputError

_ONE_LEVEL = in_python(
    " If that is one level or lead of a variable, as rain at lead 0 is, leave out that one with "
    "ds.drop_sel."
)


def present(values: ndarray) -> ndarray:
    """Whether each (field, point) has any value in (time, member, field, point)."""
    return np.asarray(is_value(values).any(axis=(0, 1)))


def common_part(present: ndarray, fields: Sequence[str]) -> ndarray:
    """The points that every field has, from whether each (field, point) ever has a value."""
    if empty := [name for name, row in zip(fields, present, strict=True) if not row.any()]:
        raise InputError(
            f"{', '.join(empty)} {'is' if len(empty) == 1 else 'are'} missing everywhere in the "
            "region, or outside its valid_range.",
            advice="Leave it out, with "
            + Phrase("drop_vars or a fit's variables=[...]", "a fit's --variables")
            + ", or choose another region."
            + (_ONE_LEVEL if any("_" in name for name in empty) else ""),
        )
    common = np.asarray(present.all(axis=0))
    counts = ", ".join(f"{name} {row.sum()}" for name, row in zip(fields, present, strict=True))
    if not common.any():
        raise InputError(
            f"The variables have no point in common ({counts}).",
            advice="Take them apart, with "
            + Phrase("ds[[...]] or a fit's variables=[...].", "a fit's --variables."),
        )
    if (present != common).any():
        warn(
            f"The variables have different masks ({counts} points); the {common.sum()} in common "
            "are used.",
            advice="To keep all the points of each, fit them apart.",
        )
    return common
