import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Annotation

import gpuswitch as gs
from gpuswitch.plots.scheme_layout import distances_to, places_of
from tests.plots.reading import CHANNEL, legend


def test_each_rate_stands_beside_the_arrow_that_it_belongs_to(ax):
    gs.plot(CHANNEL, ax)
    boxes = {text.get_text(): text for text in ax.texts if text.get_bbox_patch()}
    arrows = [text for text in ax.texts if isinstance(text, Annotation)]
    starts, ends = np.array([[arrow.xyann, arrow.xy] for arrow in arrows]).transpose(1, 0, 2)

    def box_at(place):
        return min(boxes, key=lambda name: np.linalg.norm(boxes[name].get_position() - place))

    read = {}
    for label in set(ax.texts) - {*arrows, *boxes.values()}:
        nearest = distances_to(np.array([label.get_position()]), starts, ends).argmin()
        read[box_at(starts[nearest]) + box_at(ends[nearest])] = label.get_text()
    assert read == {"CB": "1e6*c = 1", "BC": "5", "BO": "b = 20", "OB": "7"}
    colours = {name: box.get_bbox_patch().get_facecolor() for name, box in boxes.items()}
    keys = dict(zip(legend(ax), (each.get_facecolor() for each in ax.get_legend().get_patches()), strict=True))
    assert colours == {"O": keys["open"], "C": keys["shut"], "B": keys["shut"]} and keys["open"] != keys["shut"]


def test_a_scheme_of_two_joined_rows_is_drawn_on_a_grid():
    pairs = [(i, i + 1) for i in (0, 1, 2, 4, 5, 6)] + [(i, i + 4) for i in range(4)]
    places = places_of(8, np.array(pairs))
    np.testing.assert_allclose(places, [(x - 1.5, y) for y in (0.5, -0.5) for x in range(4)], atol=1e-9)


@settings(max_examples=15)
@given(st.integers(2, 12), st.data())
def test_no_two_boxes_coincide(size, data):
    pairs = data.draw(st.lists(st.sampled_from(list(itertools.combinations(range(size), 2))), min_size=1, unique=True))
    places = places_of(size, np.array(pairs))
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(places, 2)) > 0.5


@pytest.mark.parametrize("size", [21, 1000])
def test_a_large_scheme_is_refused_with_what_to_draw_instead(size, ax):
    scheme = gs.Scheme.from_matrix(np.roll(np.eye(size), 1, axis=1), {"on": [0], "off": range(1, size)})
    with pytest.raises(gs.InputError, match=f"has {size:,} and {size:,}; plot its exact distribution"):
        gs.plot(scheme, ax)
