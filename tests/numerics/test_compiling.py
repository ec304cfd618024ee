"""Each `kernel()` stands for a new process, which has only the cache on disk to go by."""

import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from xosg._numerics import bits
from xosg._numerics.compiling import compiled


def segment():
    return bits.SEGMENT


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        """Its result, and whether that came from the cache."""
        own = compiled(segment)
        return own(), bool(own.stats.cache_hits)

    assert run() == (64, False)
    return run


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_made_anew(kernel, tmp_path, files, kept):
    (path,) = tmp_path.rglob(files)
    path.write_bytes(path.read_bytes()[:kept])
    assert [kernel(), kernel()] == [(64, False), (64, True)]


def test_a_change_in_bits_is_compiled_in(kernel, tmp_path, monkeypatch):
    (tmp_path / "bits.py").write_text("SEGMENT = 32")
    monkeypatch.setattr(bits, "__file__", str(tmp_path / "bits.py"))
    monkeypatch.setattr(bits, "SEGMENT", 32)
    assert [kernel(), kernel()] == [(32, False), (32, True)]


def test_a_full_disk_stops_nothing_and_leaves_no_way_to_older_code(kernel, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    next(tmp_path.rglob("*.nbi")).unlink()
    monkeypatch.setattr(bits, "SEGMENT", 32)
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [kernel(), kernel()] == [(32, False), (32, False)]
