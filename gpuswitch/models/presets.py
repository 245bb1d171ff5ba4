"""`preset`: the models that come with gpuswitch, by name.

Each is written with the public classes, so they also serve as examples. docs/models.md and docs/networks.md describe
them, and give their sources.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from gpuswitch.models.model import Model
from gpuswitch.models.network import Network
from gpuswitch.models.scheme import Scheme
from gpuswitch.models.switch import Switch
from gpuswitch.support.checks import one_of, whole_number

_FIG1A = Model(law="exponential", y0=20, tau=50, alpha_plus=10, alpha_minus=10, k_plus=1, k_minus=1)
_FIG1B = _FIG1A.replace(alpha_plus=1)
_FIG3 = Model(law="saturating", y0=10, tau=50, alpha_plus=1, alpha_minus=30, k_plus=100, k_minus=0.2, kd=2)
# The paper's birth-death process for the count Y of CheY-P.
REGULATOR_REACTIONS = [("-> Y", "y0/tau"), ("Y ->", "Y/tau")]
MAX_PROTOMERS = 100


def _ch82() -> Scheme:
    """Return Colquhoun and Hawkes's (1982) channel with two binding sites, in seconds and molar.

    R is the receptor, A an agonist molecule at the concentration c, and a star marks an open channel.
    """
    return Scheme(
        states={"open": ["AR*", "A2R*"], "shut": ["AR", "A2R", "R"]},
        rates={
            "R -> AR": "2*k_on*c",
            "AR -> R": "k_off",
            "AR -> A2R": "k_on2*c",
            "A2R -> AR": "2*k_off",
            "AR -> AR*": "beta1",
            "AR* -> AR": "alpha1",
            "A2R -> A2R*": "beta2",
            "A2R* -> A2R": "alpha2",
            "AR* -> A2R*": "k_on2*c",
            "A2R* -> AR*": "2*k_off*alpha2*beta1/(alpha1*beta2)",  # which keeps the loop in detailed balance
        },
        parameters={
            "c": 1e-7,
            "k_on": 5e7,
            "k_on2": 5e8,
            "k_off": 2000,
            "alpha1": 3000,
            "beta1": 15,
            "alpha2": 500,
            "beta2": 15000,
        },
    )


def _motors(count: object = 3) -> Network:
    """Return `count` motors of Fig. 1b that share one Y. The cell tumbles while any of them turns CW."""
    return Network(
        species={"Y": 20, "CW": 0},
        reactions=[
            *REGULATOR_REACTIONS,
            ("CW ->", "CW * k_plus * exp(alpha_plus * (y0 - Y)/y0)"),
            ("-> CW", "(count - CW) * k_minus * exp(-alpha_minus * (y0 - Y)/y0)"),
        ],
        states={"cw": "CW >= 1", "ccw": "CW == 0"},
        parameters={**_FIG1B.parameters, "count": whole_number("count", count, 1, 1000)},
    )


def _ring(noisy: bool, protomers: object = 34) -> Network:
    """Return a ring of protomers that switches by conformational spread.

    Protomer i is active if Ai = 1, and has CheY-P bound if Si = 1. The level of CheY-P is the parameter c, or in the
    `noisy` ring Y/kd, where Y is the paper's birth-death process.
    """
    size = whole_number("protomers", protomers, 3, MAX_PROTOMERS)
    level = "Y/kd" if noisy else "c"
    species = {}
    reactions = []
    for i in range(size):
        species[f"A{i}"] = 0
        species[f"S{i}"] = 0
        activation = _flip_rate(i, size, sign_if_on="", sign_if_off="-")
        deactivation = _flip_rate(i, size, sign_if_on="-", sign_if_off="")
        reactions += [
            (f"-> A{i}", f"0 if A{i} > 0 else {activation}"),
            (f"A{i} ->", f"{deactivation} if A{i} > 0 else 0"),
            (f"-> S{i}", f"0 if S{i} > 0 else w_b*{level}"),
            (f"S{i} ->", f"(w_b*exp(-e_a) if A{i} > 0 else w_b*exp(e_a)) if S{i} > 0 else 0"),
        ]

    # e_a and e_j are the energies, in kT, that couple a protomer to its CheY-P and to a neighbour.
    # w_a and w_b are the rates of flipping and of binding, per second.
    parameters = {"e_a": 0.66, "e_j": 4.13, "w_a": 1e4, "w_b": 10}
    if noisy:
        species["Y"] = 20
        reactions += REGULATOR_REACTIONS
        parameters |= {"y0": 20, "kd": 20, "tau": 50}
    else:
        parameters["c"] = 1
    return Network(
        species,
        reactions,
        states={"cw": f"active == {size}", "ccw": "active == 0"},
        parameters=parameters,
        derived={"active": " + ".join(f"A{i}" for i in range(size))},
    )


def _flip_rate(i: int, size: int, sign_if_on: str, sign_if_off: str) -> str:
    """Write the rate w_a exp(-dG/2) of a flip of protomer i, where dG is the change in energy that the flip makes.

    It is a product of constants, one for each neighbour and one for the binding site, so that no event needs an
    exponential. Each exponent has `sign_if_on` if that neighbour is active or the site is bound, and else the other.
    """
    left, right = (
        f"(exp({sign_if_on}e_j/2) if A{neighbour} > 0 else exp({sign_if_off}e_j/2))"
        for neighbour in ((i - 1) % size, (i + 1) % size)
    )
    site = f"(w_a*exp({sign_if_on}e_a/2) if S{i} > 0 else w_a*exp({sign_if_off}e_a/2))"
    return f"{left} * {right} * {site}"


def _schlogl() -> Network:
    """Return Schlögl's bistable reaction, whose states begin at its two stable levels."""
    return Network(
        species={"X": 250},
        reactions=[
            ("2 X -> 3 X", "k1*X*(X - 1)/2"),
            ("3 X -> 2 X", "k2*X*(X - 1)*(X - 2)/6"),
            ("-> X", "k3"),
            ("X ->", "k4*X"),
        ],
        states={"low": "X <= 82", "high": "X >= 563"},
        parameters={"k1": 0.03, "k2": 1e-4, "k3": 200, "k4": 3.5},
    )


PRESETS: dict[str, Callable[..., Switch]] = {
    "fig1a": lambda: _FIG1A,
    "fig1b": lambda: _FIG1B,
    "fig3": lambda: _FIG3,
    "ch82": _ch82,
    "motors": _motors,
    "ring": partial(_ring, False),
    "noisy-ring": partial(_ring, True),
    "schlogl": _schlogl,
}
# The presets whose size can be chosen, and the keyword that chooses it.
SIZES = {"motors": "count", "ring": "protomers", "noisy-ring": "protomers"}


# The kind of model depends on the name, so the return type is left open for callers who know it.
def preset(name: str, **changes: float | str | None) -> Any:
    """Return one of the models that come with gpuswitch.

    Parameters
    ----------
    name : str
        One of these:

        - "fig1a", "fig1b" and "fig3" are the motors of those figures in Krivonosov et al. (2017). Each is a `Model`.
        - "ch82" is the ion channel of Colquhoun and Hawkes (1982), as a `Scheme` in seconds. Its parameter `c` is the
          molar concentration of agonist.
        - "motors" is a `Network` of several motors of "fig1b" that share one regulator. It is "cw" while any of them
          is.
        - "ring" is a `Network`, in seconds, of protomers that switch by conformational spread (Duke et al. 2001).
        - "noisy-ring" is that ring at a fluctuating level of CheY-P.
        - "schlogl" is the bistable reaction of Schlögl (1972), as a `Network`.
    **changes : float
        Other values of the model's parameters, as for its `replace`. "motors" also takes the `count` of motors, from 1
        to 1,000 (default 3). The rings take the number of `protomers`, from 3 to 100 (default 34).

    Returns
    -------
    Model, Scheme or Network
        The model. Its `parameters` shows what can be changed.

    Raises
    ------
    InputError
        If the name or a parameter is unknown, or a value is out of range.

    References
    ----------
    M. I. Krivonosov, V. Zaburdaev, S. V. Denisov and M. V. Ivanchenko, "Genetic noise mechanism for power-law switching
    in bacterial flagellar motors", arXiv:1711.08260 (2017).

    D. Colquhoun and A. G. Hawkes, "On the stochastic properties of bursts of single ion channel openings and of
    clusters of bursts", Philosophical Transactions of the Royal Society B 300, 1-59 (1982).

    T. A. J. Duke, N. Le Novère and D. Bray, "Conformational spread in a ring of proteins: a stochastic approach to
    allostery", Journal of Molecular Biology 308, 541-553 (2001).

    F. Schlögl, "Chemical reaction models for non-equilibrium phase transitions", Zeitschrift für Physik 253, 147-161
    (1972).

    Examples
    --------
    >>> import gpuswitch as gs
    >>> gs.preset("fig3").kd
    2.0
    >>> gs.preset("fig1b", tau=20).tau
    20.0
    >>> len(gs.preset("ring", protomers=4).species)
    8
    """
    build = PRESETS[one_of("preset", name, PRESETS)]
    size_keyword = SIZES.get(name)
    model = build(changes.pop(size_keyword)) if size_keyword in changes else build()
    return model.replace(**changes)
