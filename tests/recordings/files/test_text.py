import os
from itertools import zip_longest
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuswitch as gs
from gpuswitch.recordings.files.decoding import MAX_BYTES
from tests.saving import saved

DURATIONS = st.lists(st.floats(1e-6, 1e6).map("{:.4e}".format) | st.floats(0.01, 1e4).map("{:.2f}".format), min_size=1)
NAMES = st.sampled_from([("cw", "ccw"), ("tumble", "run")])


def read(content, state=None, **options):
    Path("motor.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return {name: times.tolist() for name, times in gs.read_dwells("motor.csv", state, **options).items()}


@settings(max_examples=300)
@given(st.data(), DURATIONS, DURATIONS, NAMES, st.booleans())
def test_however_it_is_saved_the_dwells_are_the_same(data, cw, ccw, names, in_columns):
    pairs = list(zip_longest(cw, ccw, fillvalue=""))
    in_rows = [["state", "duration"], *([name, t] for pair in pairs for name, t in zip(names, pair, strict=True) if t)]
    content = data.draw(saved([names, *pairs] if in_columns else in_rows))
    assert read(content) == {"cw": list(map(float, cw)), "ccw": list(map(float, ccw))}


@pytest.mark.parametrize("content", ["0.5\n12\n", "duration (s)\n0,5\n\n12", "Motor 3\n\ndwell\r\n.5\r\n1.2e1\r\n"])
def test_one_column_with_its_state_named(content):
    assert read(content, "tumble") == {"cw": [0.5, 12], "ccw": []}
    with pytest.raises(gs.InputError, match="does not say which state"):
        read(content)


@pytest.mark.parametrize("content", ["run,2\ntumble,0.5\n", "CW time (s)\tCCW time (s)\n0.5\t2", "cw ccw\n 0.5   2\n"])
def test_other_layouts(content):
    assert read(content) == {"cw": [0.5], "ccw": [2]}


def test_a_thousands_separator_is_never_guessed():
    with pytest.raises(gs.InputError, match=r"line 2: '1,500' may have a decimal mark or a thousands separator"):
        read("cw;ccw\n1,500;2\n")
    assert [read("cw;ccw\n1,500;2\n", decimal=mark)["cw"] for mark in ",."] == [[1.5], [1500]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("state,duration\ncw,1\n1,0.5\n", "line 3: unknown state '1'"),
        ("title\n\nstate,duration\ncw,1\n\nccw,-0.5\n", "line 6: the duration -0.5 is negative"),
        ("cw,ccw\n1,0\n", "line 2: the duration 0 is zero"),
        ("cw,ccw\n1,2\n3,inf\n", "line 3: 'inf' is not a number"),
        ("cw,ccw\n" + "1,2\n" * 10_000 + "1,x\n", "line 10002: 'x' is not a number"),
        ("state,duration\ncw,\n", "line 2: the duration is missing"),
        ("state,duration\nrun,1\nslip,1\ntumble,1\n", "line 3: unknown state 'slip'"),
        ("state,duration\ncw,0,5\n", "line 2: expected 2 columns and found 3"),
        ("cw,1\nstate,duration\nccw,2\n", "line 1: this row is above the header"),
        ("cww,1\nccw,2\n", "line 1: unknown state 'cww'"),
        ('cw,ccw,note\n1,2,"5 inch\n3,4,\n5,6,x"\n', "line 2: a quotation mark opens here"),
        ("cw (s),ccw (ms)\n1,2\n", "different units"),
        ("cw,tumble\n1,2\n", "both mean cw"),
        ("1.5,2.5\n3.5,4.5\n", "no known header"),
        ("cw,ccw\n", "no dwells"),
        ("", "is empty"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_fault_is_named_with_its_line(content, message):
    with pytest.raises(gs.InputError, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused_unread():
    Path("huge.csv").touch()
    os.truncate("huge.csv", MAX_BYTES + 10**6)
    with pytest.raises(gs.InputError, match="more than the limit of 1,000 MB"):
        gs.read_dwells("huge.csv")
