from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuswitch as gs
from tests.helpers import FIG3
from tests.models.examples import NETWORK, OWN, SCHEME
from tests.saving import CASES, ENCODINGS, LINE_ENDS, TITLES, saved

TOML = "".join(f"{name} = {value!r}\n" for name, value in FIG3.to_dict().items())
HEADER = "y,birth,death,k_plus,k_minus\n"
RATES = [row.split(",") for row in (HEADER + "0,1.5,0,2.5,0.1\n1,1.25,0.5,2,0.4\n2,0,1,1.5,1.6e3").split()]
TABLE_MODEL = gs.Model.from_rates([1.5, 1.25, 0], [0, 0.5, 1], [2.5, 2, 1.5], [0.1, 0.4, 1600])


def read(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return gs.read_model(name)


@given(ENCODINGS, LINE_ENDS, CASES, TITLES, st.sampled_from(".,"), st.sampled_from(["=", "\t=  "]))
def test_however_a_model_file_is_saved(encoding, line_end, case, title, mark, equals):
    lines = case(TOML).replace(".", mark).replace(" = ", equals).split("\n")
    assert read("motor.toml", line_end.join(title + lines).encode(encoding)) == FIG3


@given(saved(RATES))
def test_however_a_rate_table_is_saved(content):
    assert read("rates.csv", content) == TABLE_MODEL


def test_rows_in_any_order_and_other_names():
    assert (
        read("r.txt", "K-\tK+\tY\tdeath rate\tBirth (1/s)\n1600\t1.5\t2\t1\t0\n.1\t2.5\t0\t0\t1.5\n.4\t2\t1\t.5\t1.25")
        == TABLE_MODEL
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.toml", TOML.replace("tau", "tua"), "m.toml: unknown parameter 'tua'; did you mean 'tau'"),
        ("m.toml", TOML.replace("50.0", "-50"), "tau must be positive"),
        ("m.toml", TOML.replace("50.0", "nan"), "tau must be finite"),
        ("m.toml", TOML.replace("50.0", "1,500"), "tau = 1,500 is ambiguous"),
        ("m.toml", TOML.replace("50.0", "50 s"), "line 3"),
        ("m.toml", TOML + "TAU = 1\n", "tau is given twice"),
        ("m.toml", "#" * 21 * 10**6, "more than the limit"),
        ("r.csv", HEADER + "0,1,0,1,1\n1,0,-1,1,1\n", "line 3: death is negative"),
        ("r.csv", HEADER + "0,1,0,1,1\n1,0,1,,1\n", "line 3: k_plus is missing"),
        ("r.csv", HEADER + "0,1,0,1,1\n2,0,1,1,1\n", "line 3: y is 2 where 1 is due"),
        ("r.csv", HEADER + "0,1,0,1,0\n1,0,1,1,0\n", "CCW is an absorbing state"),
        ("r.csv", "y,birth,death,k_plus\n0,1,0,1\n", "no column k_minus"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_fault_is_named(name, content, message):
    with pytest.raises(gs.InputError, match=message):
        read(name, content)


OWN_TOML = """birth = "n/tau"
death = "y/tau"
k_plus = "exp(1 - y/n)"
k_minus = "k*y/n"

[parameters]
n = 20
tau = 50
k = 1.5
"""
SCHEME_TOML = """[states]
shut = ["C", "B"]
open = ["O"]

[parameters]
c = 1e-6

[rates]
"C -> B" = "1e8*c"  # binding
"B -> C" = 500
"B -> O" = 2e3
"O -> B" = 700.5
"""
REACTIONS = """reactions = [
  ["-> X", "k"],
  ["X ->", "X/tau"],
]
"""
TABLES = """[species]
X = 10

[parameters]
k = 10.5
tau = 1

[states]
low = "X <= 7"
high = "X >= 13"
"""
REACTION_TABLES = '[[reactions]]\nequation = "-> X"\nrate = "k"\n[[reactions]]\nequation = "X ->"\nrate = "X/tau"\n'
KINDS = [(OWN_TOML, OWN), (SCHEME_TOML, SCHEME)]
KINDS += [
    (TABLES + each, NETWORK) for each in (REACTIONS, REACTION_TABLES, '[reactions]\n"-> X" = "k"\n"X ->" = "X/tau"')
]
KINDS += [(REACTIONS + TABLES, NETWORK), ('kind = "network"\n' + REACTIONS + TABLES, NETWORK)]


@given(st.sampled_from(KINDS), ENCODINGS, LINE_ENDS, TITLES, st.sampled_from(".,"))
def test_however_a_file_of_ones_own_model_is_saved(kind, encoding, line_end, title, mark):
    text, model = kind
    assert read("own.toml", line_end.join(title + text.replace(".", mark).split("\n")).encode(encoding)) == model


def test_a_file_that_was_copied_from_a_page():
    assert read("own.toml", "```toml\n" + OWN_TOML.replace("-", "\N{EN DASH}") + "```\n") == OWN


def test_a_matrix_in_a_file():
    text = "matrix = [[-1, 1], [3, -3]]\n[states]\non = [0]\noff = 1\n"
    assert read("q.toml", text) == gs.Scheme.from_matrix([[0, 1], [3, 0]], {"on": [0], "off": [1]})


def test_states_given_beside_a_file_are_for_a_network_alone():
    read("n.toml", REACTIONS + TABLES)
    read("s.toml", SCHEME_TOML)
    assert gs.read_model("n.toml", {"few": "X < 3", "many": "X > 9"}).states == ("few", "many")
    with pytest.raises(gs.InputError, match="a Scheme has its own"):
        gs.read_model("s.toml", {"few": "X < 3", "many": "X > 9"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (OWN_TOML.replace("k*y/n", "k*y^2"), r"m.toml, line 4: k_minus.*use \*\*"),
        (OWN_TOML.replace('"y/tau"', "y/tau"), "line 2.*go in quotes"),
        (OWN_TOML.replace("[parameters]", ""), r"goes under \[parameters\]"),
        (OWN_TOML.replace("death", "#"), "lacks its death"),
        (SCHEME_TOML.replace("500", "-500"), "line 10: the rate of B -> C is negative"),
        (SCHEME_TOML.replace("500", "1,500"), "B -> C = 1,500 is ambiguous"),
        (SCHEME_TOML.replace("[rates]", "[rate]"), "did you mean 'rates'"),
        (SCHEME_TOML + '"O -> B" = 1\n', "line 13"),
        (REACTIONS.replace("X ->", "Z ->") + TABLES, r"line 3: reaction 2 \(Z ->\): unknown species"),
        (REACTIONS.replace("/tau", "/tua") + TABLES, "line 3: .*unknown name 'tua'"),
        (REACTIONS + TABLES.replace(">= 13", "=> 13"), "line 14: the condition of high"),
        (TABLES, "lacks its reactions"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_fault_in_ones_own_model_is_named_with_its_line(content, message):
    with pytest.raises(gs.InputError, match=message):
        read("m.toml", content)
