"""Signatures, docstrings and delegation."""

import warnings
from importlib import import_module
from typing import Any

import xarray as xr

from xosg.errors import XosgWarning


class _Accessor:
    """What xarray's decorators would attach, except that its class is imported on first use."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def __get__(self, obj: Any, owner: type | None = None) -> Any:
        accessor = getattr(import_module(self._module), self._name)
        return accessor if obj is None else accessor(obj)


def _attach(name: str, class_name: str, *owners: type) -> None:
    for owner in owners:
        if not isinstance(vars(owner).get(name), _Accessor | None):
            problem = f"xosg replaces the existing {owner.__name__}.{name}."
            warnings.warn(XosgWarning(problem), stacklevel=1)
        setattr(owner, name, _Accessor(f"{__name__}.{name}", class_name))


def register() -> None:
    _attach("osg", "OSGAccessor", xr.Dataset, xr.DataArray, xr.DataTree)
    _attach("slepian", "SlepianAccessor", xr.Dataset, xr.DataArray)
