import gc
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xosg._cluster import scratch


@given(
    dtype=st.sampled_from(["f4", "f8", "i1", "?", "M8[ns]", ">f4"]),
    order=st.permutations(range(3)),
    part=st.slices(12),
)
def test_any_view_comes_back_the_same_from_a_file_and_by_its_place(
    tmp_path_factory, dtype, order, part
):
    folder = str(tmp_path_factory.getbasetemp())
    whole = np.random.default_rng(0).integers(0, 99, (12, 20, 30)).astype(dtype)
    mapped = scratch.stored(whole, folder, own=True)
    for source in (whole, mapped):
        found = scratch.stored(source[part].transpose(order), folder, own=True)
        np.testing.assert_array_equal(found, whole[part].transpose(order), strict=True)


def test_a_file_is_written_once_and_lasts_as_long_as_its_arrays(tmp_path):
    whole = scratch.stored(np.arange(100_000.0), str(tmp_path), own=True)
    (file,) = tmp_path.iterdir()
    parcel = scratch.pack({"half": whole[50_000:]}, str(tmp_path), own=True)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 801_000
    half = pickle.loads(pickle.dumps(parcel)).open()["half"]
    del whole, parcel
    scratch.forget(half)
    assert list(tmp_path.iterdir()) == [file]
    assert half[0] == 50_000
    with pytest.raises(ValueError, match="read-only"):
        half[0] = 0
    by_value = pickle.dumps(half)
    del half
    gc.collect()
    assert not list(tmp_path.iterdir())
    assert pickle.loads(by_value)[-1] == 99_999


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(OSError, match="scratch folder .*gone.*temporary-directory"):
        scratch.pack(1, str(tmp_path / "gone"))
