from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController

from xosg._runtime import single_threaded_blas, threaded_map


@pytest.fixture
def blas_threads():
    """Gives each BLAS that can have them two threads, and reports how many those have."""
    import scipy.linalg  # noqa: F401

    blas = ThreadpoolController().select(user_api="blas")
    limiter = blas.limit(limits=2)
    with blas.limit():  # so that this thread does not keep the setting to itself
        pass
    threaded = [library for library in blas.lib_controllers if library.num_threads == 2]
    try:
        if not threaded:
            pytest.skip("this BLAS has no threads to limit")
        yield lambda *_: {library.num_threads for library in threaded}
    finally:
        limiter.restore_original_limits()
        with blas.limit():
            pass


def test_a_worker_can_limit_blas_after_the_main_thread_has(blas_threads):
    def task():
        with single_threaded_blas():
            return blas_threads()

    assert task() == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(task).result() == {1}
    assert blas_threads() == {2}


def test_the_last_to_leave_restores_blas_whichever_thread_came_first(blas_threads):
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(first.__enter__).result()
        with second:
            pool.submit(first.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_mapped_work_has_one_blas_thread(blas_threads, monkeypatch):
    monkeypatch.setattr("xosg._runtime.core_count", lambda: 2)
    assert list(threaded_map(blas_threads, range(3))) == [{1}] * 3
    assert blas_threads() == {2}


def test_the_count_of_cores_honours_a_containers_quota(monkeypatch):
    import dask.system

    from xosg._runtime import core_count

    monkeypatch.setattr(dask.system, "cpu_count", lambda: 37)
    assert core_count.__wrapped__() == 37
