import ipaddress
import os
import socket
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import xosg

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which are not ours to ship."""
    if not DATA.is_dir():
        pytest.skip("the real files are not in ../shared/data")
    return DATA


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    resolve = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        if host not in (None, "", "localhost", socket.gethostname()):
            assert ipaddress.ip_address(host).is_loopback, f"a test reached for {host}"
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """Only a power cut would show it, and a Zarr state has some 400 files to wait for."""
    monkeypatch.setattr(os, "fsync", lambda handle: None)


@pytest.fixture(scope="session")
def _small():
    return xosg.tutorial.synthetic_ensemble(96, members=5, box=(-4, 5, 40, 47), spacing=1)


@pytest.fixture
def ds(_small):
    """A clean synthetic ensemble: 5 members, 96 steps, 8 x 10 cells astride Greenwich."""
    return _small.copy(deep=True)


@pytest.fixture(scope="session")
def _state(_small):
    return _small.osg.fit()


@pytest.fixture
def state(_state):
    return _state.copy(deep=True)


@pytest.fixture
def early(ds):
    """The state of the first 60 steps."""
    return ds.isel(time=slice(60)).osg.fit()


@pytest.fixture
def later(ds):
    return ds.isel(time=slice(60, None))
