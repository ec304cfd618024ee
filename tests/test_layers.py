import ast
import subprocess
import sys
from pathlib import Path

import pytest

import xosg

PACKAGE = Path(xosg.__file__).parent
LAYERS = {"errors": 0, "_runtime": 0, "_core": 1, "_boundary": 2, "_workflows": 3, "tutorial": 3}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("layer", ["_core", "_boundary", "_workflows"])
def test_imports_point_one_way(layer):
    found = {name for path in (PACKAGE / layer).glob("*.py") for name in imports(path)}
    own = {name.split(".")[1] for name in found if name.startswith("xosg.")}
    assert max(LAYERS.get(name, 4) for name in own) == LAYERS[layer]
    if layer == "_core":
        assert not {name.split(".")[0] for name in found} & {"xarray", "pandas", "dask"}


def test_importing_registers_the_accessors_and_nothing_else():
    script = """
import sys, pint, xarray as xr
registry = pint.get_application_registry().get()
before = set(sys.modules)
import xosg
heavy = {"pyshtools", "matplotlib", "cf_xarray", "pint_xarray", "scipy.linalg", "zarr", "cfgrib"}
print(sorted(heavy & (set(sys.modules) - before)))
ds = xosg.tutorial.synthetic_ensemble(8, spacing=6)
state = ds.isel(time=slice(4)).osg.fit()
ds.u10.attrs["units"] = "knots"
ds.osg.update(state, overlap="skip")
print(pint.get_application_registry().get() is registry, registry.force_ndarray_like)
print("pint_xarray" in sys.modules)
"""
    said = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert said.splitlines() == ["[]", "True False", "False"]


def test_the_public_names_are_few():
    assert sorted(name for name in vars(xosg) if not name.startswith("_")) == sorted(xosg.__all__)
