from pathlib import Path

import numpy as np
import pytest

import gpuswitch as gs

BINARY = {"0": "cw", "1": "ccw"}


def saved(content):
    Path("cells.csv").write_text(content.replace(" / ", "\n") + "\n", encoding="utf-8")
    return "cells.csv"


def summary(recording):
    """With | between segments, || between cells, and brackets round a censored dwell."""

    def segment(rows):
        words = (f"{row.state} {row.duration:.6g}" for row in rows.itertuples())
        return ", ".join(word if whole else f"({word})" for word, whole in zip(words, rows.complete, strict=True))

    cells = (rows for _, rows in recording.groupby("cell", sort=False))
    return " || ".join(" | ".join(segment(rows) for _, rows in cell.groupby("segment")) for cell in cells)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("start,label / 1.5,run / 1.7,tumble", {}, "run 0.2"),
        ("onset (s);Mode / 1,5;CW / 1,7;CCW / 2,7;CW", {}, "cw 0.2, ccw 1"),
        ("state,end / cw,1 / ccw,4 / cw,4.5", {}, "ccw 3, cw 0.5"),
        ("Level,Dwell Time (ms) / 0,5 / 1,2.5 / 0,7", {"state": "1"}, "0 5, 1 2.5, 0 7"),
        (
            "Level,Dwell Time (ms) / 0,5 / 1,2.5",
            {"labels": {0: "shut", 1: "open"}, "unit": "s"},
            "shut 0.005, open 0.0025",
        ),
        ("cell,type,duration / a,run,2 / a,tumble,1 / b,run,3", {"state": "ccw"}, "run 2, tumble 1 || run 3"),
        ("cell,what,duration / a,run,2 / ,tumble,1 / b,run,3", {"state": "ccw"}, "run 2, tumble 1 || run 3"),
        ("type,direction,dwell / wt,cw,1 / mutant,ccw,2", {}, "cw 1, ccw 2"),
        ("open (ms),closed (ms) / 15,2", {"state": "open"}, "open 15, closed 2"),
        ("t_on,t_off / 15,2", {}, "on 15, off 2"),
        ("CW,CCW,CW.1,CCW.1 / 1,2,3,4 / 5,6,,", {}, "cw 1, cw 5, ccw 2, ccw 6 || cw 3, ccw 4"),
        ("cell A,,cell B, / cw,ccw,cw,ccw / 1,2,3,4", {}, "cw 1, ccw 2 || cw 3, ccw 4"),
        ("motor1_cw,motor1_ccw,motor2_cw,motor2_ccw / 1,2,3,4", {}, "cw 1, ccw 2 || cw 3, ccw 4"),
        ("cw,ccw,cw speed,ccw speed / 1,2,30,40", {}, "cw 1, ccw 2"),
        ("cell 1,cell 2 / 1.5,2.5", {"state": "cw"}, "cw 1.5 || cw 2.5"),
        ("n,cw,ccw / 1,1,2 / 2,3,4 / mean,2,3 / SD,1.4,1.4 / N,2,2", {}, "cw 1, cw 3, ccw 2, ccw 4"),
        ("state,duration / cw,1 / ccw,3 / Mean,2 / S.D.,1.4", {}, "cw 1, ccw 3"),
        ("cw,ccw, / 1,2, / 3,4, / 2,3,average", {}, "cw 1, cw 3, ccw 2, ccw 4"),
        ("nr,duration / 1,5 / 2,3 / 3,4 / Mittelwert,4", {"state": "cw"}, "cw 5, cw 3, cw 4"),
        ("state,duration,filter / cw,1,median / ccw,2,median / cw,3,median", {}, "cw 1, ccw 2, cw 3"),
        ("state,duration / 0,1 / 1,2", {"labels": BINARY}, "cw 1, ccw 2"),
        ("state,duration / -1,1 / +1,2 / -1.0,3", {"labels": {"-1": "cw", "1": "ccw"}}, "cw 1, ccw 2, cw 3"),
        ("state,duration / 1,1 / 2,2", {}, "1 1, 2 2"),
        (
            "level,dwell / 0,1 / 1,2 / 2,3 / 0,4",
            {"labels": {0: "shut", 1: "open", 2: "open"}},
            "shut 1, open 5, shut 4",
        ),
        ("state,duration / cw,1 / ccw,2 / pause,9 / ccw,3 / cw,4", {}, "cw 1, (ccw 2) | (ccw 3), cw 4"),
        ("state,duration / cw,1 / slip,9 / ccw,3", {"labels": {"slip": None}}, "(cw 1) | (ccw 3)"),
        ("cw,ccw / 1,2 / NaN,3 / NA,4", {}, "cw 1, ccw 2, ccw 3, ccw 4"),
        ("state,start,end / cw,0,1 / ccw,1,3 / ccw,5,8 / cw,8,12", {}, "cw 1, ccw 2 | ccw 3, cw 4"),
        ("state,start frame,end frame / cw,1,2 / ccw,3,3 / cw,4,8", {}, "cw 2, ccw 1, cw 5"),
        ("time,state / 0,cw / 0.1,cw / 0.2,ccw / 0.3,ccw / 0.4,ccw / 0.5,cw", {}, "(cw 0.2), ccw 0.3, (cw 0.1)"),
        ("time,state / 0,cw / 2,ccw / 2.5,cw / 7,ccw", {}, "cw 2, ccw 0.5, cw 4.5"),
        ("state,time / cw,3 / ccw,1 / cw,2", {}, "cw 3, ccw 1, cw 2"),
        ("state,lifetime,length (um) / cw,3,2.1", {}, "cw 3"),
        ("length / 3 / 1", {"state": "run"}, "run 3, run 1"),
        ("state,duration / ,ms / cw,3 / ccw,1", {"unit": "s"}, "cw 0.003, ccw 0.001"),
        ("cw (s),ccw (ms) / 1,2", {"unit": "ms"}, "cw 1000, ccw 2"),
        ("state,frames / cw,3 / ccw,1", {"unit": "s", "frame": 0.5}, "cw 1.5, ccw 0.5"),
        ("state,duration / cw,1 / ccw,2 / Motor 2 / state,duration / ccw,3", {}, "cw 1, ccw 2 | ccw 3"),
        ("0,134 / 1,27", {"columns": {"state": 1, "duration": 2}}, "0 134, 1 27"),
        ("0,134 / 1,27", {"state": "cw", "decimal": ","}, "cw 0.134, cw 1.27"),
        ("0,134 / 1,027", {"state": "cw"}, "cw 0.134, cw 1.027"),
        ("Zustand,Dauer / cw,2 / ccw,1", {}, "cw 2, ccw 1"),
        ("a,b,c / 7,x,1 / 8,y,2", {"columns": {"state": "b", "duration": "a"}}, "x 7, y 8"),
        ("state,duration,censored / cw,1,yes / ccw,2,no", {}, "(cw 1), ccw 2"),
        ("time,cw,ccw / 0,1.5,2 / 3.5,1,1.5 / 6,2,2", {}, "cw 1.5, cw 1, cw 2, ccw 2, ccw 1.5, ccw 2"),
        ("count,state,duration / 1,cw,3 / 2,ccw,1 / 3,cw,2", {}, "cw 3, ccw 1, cw 2"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "/" in value else "",
)
def test_each_layout_gives_its_dwells(content, options, expected):
    assert summary(gs.read_recording(saved(content), **options)) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("0,134 / 1,27", {"state": "cw"}, "line 1: '0,134' is ambiguous"),
        ("auf,zu / 15,2", {"state": "cw"}, "'15,2' is ambiguous"),
        ("Level,Dwell Time (ms) / 0,5 / 1,2.5", {"state": "ccw"}, "has the states 0 and 1, and no ccw"),
        ("open (ms),closed (ms) / 15,2", {"state": "ccw"}, "has the states open and closed, and no ccw"),
        ("q,duration / a,1 / b,2 / a,3 / b,1", {"state": "cw"}, "'q' alternates like a state"),
        ("level,dwell / 0,1 / 1,2 / 2,3 / 0,4 / 1,1", {}, "line 4: unknown state '2'"),
        ("state,duration / 0,1 / 1,2", {"labels": {"a": "cw"}}, "the labels name none of them"),
        ("duration,count / 1,100 / 2,25 / 3,11", {"state": "cw"}, "holds a histogram"),
        ("time,cw,ccw / 1,100,50 / 2,25,20 / 3,11,9", {}, "holds a histogram"),
        ("duration,count / 2,7 / 1,9 / 2,1", {"state": "cw"}, "if this is a histogram"),
        ("duration,probability / 1,0.5 / 2,0.3 / 3,0.2", {"state": "cw"}, "no column has whole counts"),
        ("t,cw,ccw / 1,.5,.4 / 2,.2,.3 / 3,.1,.2 / 4,.1,.1 / 5,.1,.05", {}, "no column has whole counts"),
        ("cw wt,ccw wt,cw,ccw / 1,2,3,4", {}, "the columns marked 'wt' may hold dwells too"),
        ("cw,ccw, / 1,2, / 3,4, / ,,mean / 2,3,", {}, "line 4: a summary seems to begin"),
        (" / ".join(f"{t}.5,{'cw' if t % 2 else 'ccw'}" for t in range(10)), {}, "may be moments or sorted durations"),
        ("time / " + " / ".join(f"{t * t}.5" for t in range(10)), {"state": "cw"}, "keep rising"),
        ("start,state / 1,cw / 2,ccw / 0,cw", {}, "line 4: time goes back"),
        ("state,start,end / cw,2,1", {}, "does not end after its start"),
        ("state,duration / cw,1", {"unit": "s"}, "does not say what its unit is"),
        ("state,duration (ms) / cw,1", {"file_unit": "s"}, "says that it is in ms"),
        ("state,duration / cw,1", {"file_unit": "parsec"}, "unknown file_unit"),
        ("state,duration / cw,1", {"columns": {"duraton": 2}}, "did you mean 'duration'"),
        ("state,duration / cw,1", {"columns": {"duration": 3}}, "has columns 1 to 2"),
        ("state,duration / cw,1.5", {"frame": 1}, "no whole number of frames"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "/" in value else "",
)
def test_what_is_in_doubt_is_refused(content, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.read_recording(saved(content), **options)


def test_only_rows_in_sequence_have_an_order():
    alternating, by_state = "cw,1 / ccw,2 / cw,3 / ccw,1", "cw,1 / cw,3 / ccw,2 / ccw,1"
    files = [f"state,duration / {alternating}", f"state,duration / {by_state}", "cw,ccw / 1,2 / 3,1"]
    assert [gs.read_recording(saved(each)).attrs["ordered"] for each in files] == [True, False, False]


def test_read_dwells_pools_the_cells_and_leaves_censored_dwells_out():
    path = saved("cell,state,duration,complete / 1,run,1,False / 1,tumble,2,True / 2,tumble,3,True")
    assert {name: times.tolist() for name, times in gs.read_dwells(path).items()} == {"cw": [2, 3], "ccw": []}


GRIDS = {"even": np.arange(0.5, 300), "geometric": np.geomspace(1, 1000, 41)}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("header", ["duration,count", "time,ccw,cw", "bin centre (s),N", "t_low,t_high,counts"])
def test_a_histogram_gives_its_exponent(header, grid):
    edges = GRIDS[grid]
    counts = np.rint(-1e8 * np.diff(1 / edges))
    middles = np.sqrt(edges[1:] * edges[:-1]) if grid == "geometric" else edges[1:] - 0.5
    times = [edges[:-1], edges[1:]] if "low" in header else [middles]
    columns = [*times, counts, counts][: header.count(",") + 1]
    np.savetxt("bins.csv", np.column_stack(columns), "%.9g", ",", header=header, comments="")
    histogram = gs.read_histogram("bins.csv", state="ccw")
    assert histogram.query("state == 'ccw'")["count"].sum() == counts.sum()
    assert gs.fit_power_law(histogram, window=(5, 200)).gamma == pytest.approx(2, abs=0.005)


@pytest.mark.parametrize("units", [",ms", ",-", "-,[ms]"])
def test_a_row_of_units_may_repeat_the_header_or_be_blank(units):
    recording = gs.read_recording(saved(f"state,duration (ms) / {units} / cw,1 / ccw,2"))
    assert summary(recording) == "cw 1, ccw 2" and recording.attrs["unit"] == "ms"


def test_a_hole_in_a_column_is_named_and_padding_is_not():
    notes = gs.read_recording(saved("cw,ccw / 1,2 / NaN,3 / 4,NaN")).attrs["notes"]
    assert notes == ["'cw' lacks 1 value above its last"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("duration,count / 1,50 / 3,about 20 / 4,5", "line 3: 'about 20' is not a number"),
        ("duration,count / ,50 / 2,20 / 3,5 / 4,1", "line 2: this count has no time"),
        ("time,state / 0,cw / ,cw / 2,cw / 3,cw / 4,ccw", "line 3: the time is missing"),
        ("state,duration,resolution / cw,1,0.1 / ccw,2,0.2", "different resolutions"),
    ],
)
def test_one_faulty_value_does_not_change_what_a_file_is(content, message):
    with pytest.raises(gs.InputError, match=message):
        gs.read_recording(saved(content), state="cw")


def test_a_label_may_be_the_number_zero():
    recording = gs.read_recording(saved("state,duration / cw,1 / ccw,2"), labels={"cw": 0, "ccw": 1})
    assert summary(recording) == "0 1, 1 2"


def test_a_column_x_of_words_beside_the_states_is_not_used():
    assert summary(gs.read_recording(saved("time,x,state / 0,a,u / 1,b,v / 2.5,a,u"))) == "u 1, v 1.5"


def test_a_dead_time_among_columns_of_two_units_is_refused():
    with pytest.raises(gs.InputError, match="that of its frame or resolution is unknown"):
        gs.read_recording(saved("cw (ms),ccw (s),resolution / 1,2,0.5 / 3,4,0.5"), unit="s")
