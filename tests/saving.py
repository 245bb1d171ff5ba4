"""The ways in which people save one and the same table."""

from hypothesis import strategies as st

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])
CASES = st.sampled_from([str, str.upper, str.title])
TITLES = st.sampled_from([[], ["Motor 3 at 21 °C, µ-bead"], ["# exported by Tracker", ""]])


@st.composite
def saved(draw, rows):
    """`rows` begins with a header. Cells are text, with decimal points."""
    separator, case = draw(st.sampled_from(",;\t")), draw(CASES)
    mark = "." if separator == "," else draw(st.sampled_from(".,"))
    cell = draw(st.sampled_from(["{}", " {} ", '"{}"']))
    rows = [[case(text).replace(".", mark) for text in row] for row in rows]
    if draw(st.booleans()):
        rows = [["größe" if index else "Note", *row] for index, row in enumerate(rows)]
    lines = [separator.join(map(cell.format, row)) for row in rows]
    for place in draw(st.lists(st.integers(1, len(rows)), max_size=2)):
        lines.insert(place, draw(st.sampled_from(["", separator * (len(rows[0]) - 1)])))
    return draw(LINE_ENDS).join(draw(TITLES) + lines + [""] * draw(st.integers(0, 1))).encode(draw(ENCODINGS))
