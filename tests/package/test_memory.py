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
OWN_SETTINGS = any(name.startswith(("MALLOC_", "GLIBC_", "LD_PRELOAD")) for name in os.environ)


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc" or OWN_SETTINGS, reason="another allocator")
def test_freed_arrays_are_not_asked_of_the_system_again():
    done = subprocess.run([sys.executable, "-c", STEPS], capture_output=True, check=True)
    assert int(done.stdout) < 100  # of the 10,240 pages that the arrays fill
