"""Online stochastic generators for regional climate ensembles, as xarray accessors.

Importing xosg registers ``.slepian`` and ``.osg`` on xarray's objects.
"""

from xosg import errors, plot, tutorial
from xosg._accessors import osg as _osg  # noqa: F401
from xosg._accessors import slepian as _slepian  # noqa: F401
from xosg._io.cds import fetch
from xosg._io.files import open_ensemble
from xosg._io.opening import open_state
from xosg._labels.regions import Region
from xosg._workflows.merge import merge

__version__ = "0.1.0"

__all__ = ["Region", "errors", "fetch", "merge", "open_ensemble", "open_state", "plot", "tutorial"]
