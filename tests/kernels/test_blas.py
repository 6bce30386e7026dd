import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from napari_mmnn._kernels.blas import _libraries, one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_limit_lasts_until_the_last_of_overlapping_users_leaves():
    _libraries.cache_clear()  # other tests may have loaded more libraries
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this linear algebra library has no threads to limit")
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
