"""Replacing a file on disks that lack what a local Linux disk has."""

import errno
import os
import stat

import pytest

from xosg._store import atomic
from xosg.errors import InputError, XosgWarning


def replace(path, **options):
    path.write_text("old")
    with atomic.replacing(path, **options) as draft:
        draft.write_text("new")


def failing_sync(monkeypatch, code, kind):
    def fsync(handle):
        if kind(os.fstat(handle).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [stat.S_ISDIR, stat.S_ISREG])
@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_disk_that_cannot_sync_is_written_to(tmp_path, monkeypatch, kind, code):
    failing_sync(monkeypatch, code, kind)
    replace(tmp_path / "a")
    assert (tmp_path / "a").read_text() == "new"


@pytest.mark.skipif(os.name == "nt", reason="Windows syncs no folder")
def test_a_failed_sync_is_an_error_only_while_nothing_has_changed(tmp_path, monkeypatch):
    failing_sync(monkeypatch, errno.EIO, stat.S_ISREG)
    with pytest.raises(OSError, match="Input/output"):
        replace(tmp_path / "a")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    failing_sync(monkeypatch, errno.EIO, stat.S_ISDIR)
    with pytest.warns(XosgWarning, match="was written, but"):
        replace(tmp_path / "a")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_colons_alone_make_no_url():
    assert atomic.resolved("run::1/state.zarr").parent.name == "run::1"
    with pytest.raises(InputError, match="is a URL"):
        atomic.resolved("simplecache::memory://state.zarr")
