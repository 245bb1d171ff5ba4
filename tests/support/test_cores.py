"""The default number of threads."""

import os

import pytest

from gpuswitch.support.cores import usable_cores


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_only_the_permitted_cores_are_used():
    permitted = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(permitted)})
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, permitted)
