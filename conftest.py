"""Docstring examples run in a folder of their own, with xosg imported."""

import pytest

import xosg


@pytest.fixture(autouse=True)
def _doctest_surroundings(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace["xosg"] = xosg
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
