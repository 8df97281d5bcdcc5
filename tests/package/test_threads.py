"""Work that keeps to one thread gives the user's settings back."""

from contextlib import ExitStack

import numpy as np
import pytest
from helpers import fit, movers
from scipy import linalg
from threadpoolctl import threadpool_info, threadpool_limits

from statsmodels_ortho._threads import one_thread
from statsmodels_ortho.core.levels.solvers import DenseFactor


def n_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(2, "blas"):
        if n_threads() != {2}:
            pytest.skip("this NumPy's threads cannot be set")
        yield


def test_a_dense_factor_does_not_wake_a_second_pool(monkeypatch):
    seen = {}

    def watch(module, name):
        original = getattr(module, name)

        def watched(*args, **kwargs):
            seen[name] = n_threads()
            return original(*args, **kwargs)

        monkeypatch.setattr(module, name, watched)

    watch(linalg.lapack, "dgetrf")
    watch(linalg, "lu_solve")
    fit(movers("gaussian", n_workers=1500, n_firms=200), "y ~ x | worker + firm", family="gaussian")
    assert seen == {"dgetrf": {1}, "lu_solve": {1}}
    assert n_threads() == {2}


def test_limits_may_end_in_the_order_in_which_they_began():
    first, second = ExitStack(), ExitStack()  # as two threads would hold them
    first.enter_context(one_thread())
    second.enter_context(one_thread())
    first.close()
    between = n_threads()
    second.close()
    assert (between, n_threads()) == ({1}, {2})


def test_an_error_ends_the_limit():
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        DenseFactor(np.zeros((2, 2)))
    assert n_threads() == {2}
