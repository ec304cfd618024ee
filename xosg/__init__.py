"""Online stochastic generators for regional climate ensembles, as xarray accessors.

Importing xosg registers ``.slepian`` and ``.osg`` on xarray's objects.
"""

import importlib as _importlib
import typing as _typing

from xosg import _accessors, errors

if _typing.TYPE_CHECKING:
    from xosg import plot, tutorial
    from xosg._basis.regions import Region
    from xosg._fit.merge import merge
    from xosg._readers.cds import fetch
    from xosg._readers.files import open_ensemble
    from xosg._store.opening import open_state
else:
    # The same, each imported on first use.
    _HOMES = {
        "Region": "_basis.regions",
        "fetch": "_readers.cds",
        "merge": "_fit.merge",
        "open_ensemble": "_readers.files",
        "open_state": "_store.opening",
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'xosg' has no attribute {name!r}")
        module = _importlib.import_module(f"xosg.{_HOMES.get(name, name)}")
        return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


_accessors.register()

__version__ = "0.2.0"

__all__ = ["Region", "errors", "fetch", "merge", "open_ensemble", "open_state", "plot", "tutorial"]
