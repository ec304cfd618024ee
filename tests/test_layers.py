import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xosg

PACKAGE = Path(xosg.__file__).parent
# From the bottom up. A layer imports only itself and those before it.
LAYERS = [
    *("_advice", "errors", "_runtime", "_options", "_numerics", "_sphere", "_synthetic"),
    *("_model", "_statistics", "_estimate", "_legacy"),
    *("_coords", "_cluster", "_ensemble", "_basis", "_readers", "_state", "_store", "_fit"),
    *("_emulate", "_enlarge", "_diagnostics"),
    *("tutorial", "_plots", "plot", "_accessors", "_cli", "__main__"),
]
ARRAY_CORE = LAYERS[: LAYERS.index("_coords")]


def imports(path):
    """Modules, and names within them; those imported inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def modules_of(layer):
    return [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]


def test_every_module_has_a_layer():
    placed = {path for layer in LAYERS for path in modules_of(layer)}
    assert set(PACKAGE.rglob("*.py")) - placed == {PACKAGE / "__init__.py"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    found = {name for path in modules_of(layer) for name in imports(path)}
    own = {name.split(".")[1] for name in found if name.startswith("xosg.")} - {"__version__"}
    assert own <= set(LAYERS[: LAYERS.index(layer) + 1])
    if layer in ARRAY_CORE:
        assert not {name.split(".")[0] for name in found} & {"xarray", "pandas"}
    if layer in ARRAY_CORE and layer != "_runtime":
        assert "dask" not in {name.split(".")[0] for name in found}


def test_the_model_is_drawn_without_the_estimator_and_one_module_calls_that():
    def importers(package):
        paths = [p for p in PACKAGE.rglob("*.py") if any(package in name for name in imports(p))]
        return {path.relative_to(PACKAGE).as_posix() for path in paths}

    outside = {p for p in importers("xosg._estimate") if not p.startswith(("_estimate", "_legacy"))}
    assert outside == {"_state/models.py"}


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
    assert sorted(name for name in dir(xosg) if not name.startswith("_")) == sorted(xosg.__all__)
    for name in xosg.__all__:
        assert getattr(xosg, name).__name__.rpartition(".")[2] == name
    assert not hasattr(xosg, "fit")


def test_the_accessors_can_be_read_from_xarrays_classes():
    assert isinstance(xr.DataTree().osg, xr.Dataset.osg)
    assert "members" in inspect.signature(xr.Dataset.osg.emulate).parameters
    assert "osg" in dir(xr.DataArray())
    assert "project" in dir(xr.Dataset().slepian)


def test_the_rest_is_imported_on_first_use():
    script = "import sys, xosg; print(*sorted(m for m in sys.modules if m.startswith('xosg')))"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert said.split() == ["xosg", "xosg._accessors", "xosg._advice", "xosg.errors"]


def test_no_imports_go_in_a_circle():
    """So any module can be the first that a thread or a worker imports."""
    needs = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        needs[module] = {own for name in imports(path) for own in (name, name.rpartition(".")[0])}
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("xosg._state.state") < order.index("xosg._accessors.osg")


def test_replacing_another_librarys_accessor_is_warned_of(monkeypatch):
    monkeypatch.setattr(xr.DataTree, "osg", property(id))
    with pytest.warns(UserWarning, match="existing DataTree.osg"):
        xosg._accessors.register()
