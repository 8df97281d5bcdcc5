"""A new process reuses the memory of one step of a search in the next."""

import os
import platform
import subprocess
import sys

import pytest

STEPS = """
import resource
import numpy as np
import statsmodels_ortho

def step():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    arrays = [np.ones(2**18) for _ in range(20)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print([step() for _ in range(4)][-1])
"""
SETTINGS = "MALLOC_", "GLIBC_", "LD_PRELOAD"


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="another allocator")
def test_freed_arrays_are_not_asked_of_the_system_again():
    # A fixed threshold overrules glibc's own, and a Dask cluster leaves one in the environment.
    plain = {name: value for name, value in os.environ.items() if not name.startswith(SETTINGS)}
    done = subprocess.run([sys.executable, "-c", STEPS], env=plain, capture_output=True, check=True)
    assert int(done.stdout) < 100  # of the 10,240 pages that the arrays fill
