"""Arrays are handed on within a search, and neither kept after it nor taken while in use."""

import numpy as np
from helpers import assert_same, fit, movers

from statsmodels_ortho.core.buffers import Buffers


def test_an_array_comes_back_only_within_the_block():
    buffers, array = Buffers(), np.ones((2, 3))
    with buffers.reused():
        buffers.release(array)
        assert buffers.empty((3, 2)) is not array
        assert buffers.zeros((2, 3)) is array and not array.any()
        buffers.release(array)
    assert buffers.empty((2, 3)) is not array


def test_nothing_reads_an_array_that_was_released(monkeypatch):
    def margins():
        return fit(movers(), "y ~ x + d | worker + firm").get_margeff()

    expected = margins()
    monkeypatch.setattr(Buffers, "release", lambda _, *arrays: [a.fill(np.nan) for a in arrays])
    assert_same(margins(), expected, 1e-12)
