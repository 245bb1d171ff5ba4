import math

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.chains.bins import BINS, LAST_EDGE, bin_centres, bin_edges, choose_time_unit


@pytest.mark.parametrize("longest", [1e-200, 3e-7, 1, 5e9, 1e200])
def test_the_bins_cover_all_times_and_end_just_beyond_the_longest_dwell(longest):
    edges = bin_edges(choose_time_unit(math.log(longest)))
    assert edges.size == BINS + 1 and edges[0] == 0 and edges[-1] == np.inf
    assert ((edges[:-1] < bin_centres(edges)) & (bin_centres(edges) < edges[1:])).all()
    assert LAST_EDGE < edges[-2] / longest <= 2.001 * LAST_EDGE


def test_a_time_scale_past_the_range_of_a_double_is_refused():
    with pytest.raises(gs.InputError, match="about 1e300, is out of range"):
        choose_time_unit(math.log(1e300))
