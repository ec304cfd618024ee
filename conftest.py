"""Docstring examples run in a folder of their own, with xosg imported."""

import os
import sys

import pytest

# Test processes run side by side, and BLAS threads that spin would starve one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _doctest_surroundings(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        import xosg

        doctest_namespace["xosg"] = xosg
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
