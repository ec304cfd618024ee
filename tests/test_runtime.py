from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from xosg._runtime import single_threaded_blas, threaded_map


def blas_threads(*_):
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_blas_threads():
    import scipy.linalg  # noqa: F401

    limiter = threadpool_limits(2, "blas")
    with threadpool_limits():  # so that this thread does not keep the setting to itself
        pass
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no threads to limit")
    yield
    limiter.restore_original_limits()
    with threadpool_limits():
        pass


def test_a_worker_can_limit_blas_after_the_main_thread_has():
    def task():
        with single_threaded_blas():
            return blas_threads()

    assert task() == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(task).result() == {1}
    assert blas_threads() == {2}


def test_the_last_to_leave_restores_blas_whichever_thread_came_first():
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(first.__enter__).result()
        with second:
            pool.submit(first.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_mapped_work_has_one_blas_thread(monkeypatch):
    monkeypatch.setattr("xosg._runtime.core_count", lambda: 2)
    assert list(threaded_map(blas_threads, range(3))) == [{1}] * 3
    assert blas_threads() == {2}
