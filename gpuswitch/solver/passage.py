"""The public function `first_passage`: the exact distribution of the time until a network first meets a condition."""

from gpuswitch.chains.passage_chain import PassageChain, build_passage_chain
from gpuswitch.models.network import Network
from gpuswitch.solver.dwell import DwellLaw
from gpuswitch.support.display import Rows
from gpuswitch.support.doubts import warn_of
from gpuswitch.support.errors import InputError


class FirstPassage(DwellLaw):
    """The exact distribution of a first-passage time, as `first_passage` returns it.

    It has the methods of a `DwellLaw`. Where the passage is not certain, they describe the trajectories that make it.
    So `probability * cdf(t)` is the chance that the condition has held by the time t.

    Attributes
    ----------
    network : Network
        The network that was solved.
    condition : str
        The condition.
    probability : float
        The probability that the condition ever holds.
    cut_error : float
        An upper bound on the relative error of `probability` from the counts that were not enumerated.
    configurations : int
        The number of configurations on the way that were kept.
    warnings : list of str
        The doubts about the result.
    """

    def __init__(self, network: Network, condition: str, found: PassageChain) -> None:
        super().__init__(found.chain, 0, "first-passage")
        self.network = network
        self.condition = condition
        self.probability = found.probability
        self.cut_error = found.cut_error
        self.configurations = found.chain.size - 1
        self.warnings = list(found.warnings)

    def summary_rows(self) -> Rows:
        """Return the table that a notebook shows."""
        return [
            ("first passage to", self.condition),
            ("probability", f"{self.probability:.10g}"),
            ("time", f"mean {self.mean():.6g}, median {self.median():.6g}, sd {self.std():.6g}"),
            *(("warning", warning) for warning in self.warnings),
        ]

    def __repr__(self) -> str:
        return f"<first passage to {self.condition}: probability {self.probability:.6g}, mean time {self.mean():.6g}>"


def first_passage(network: Network, condition: str) -> FirstPassage:
    """Solve the master equation for the time from a network's starting counts until a condition first holds.

    Parameters
    ----------
    network : Network
        The network. It needs no states, and any that it has are ignored.
    condition : str
        A comparison of counts, such as "X == 0" for extinction, or "A >= B + 50" for commitment.

    Returns
    -------
    FirstPassage
        The distribution, with `mean`, `pdf`, `sf`, `ppf` and the other methods of a `DwellLaw`. Its `probability` is
        that of the condition ever holding. If that is below 1, the distribution is of the trajectories that get there.

    Raises
    ------
    InputError
        If the condition holds at the start or never, if a rate makes no sense on the way, if there are too many
        configurations on the way to enumerate, or if the mean time is beyond double precision.

    Warns
    -----
    AccuracyWarning
        If the passage is not certain. It says what becomes of the other trajectories.

    See Also
    --------
    exact : The dwell times of a network that goes on switching.

    References
    ----------
    B. Munsky and M. Khammash (2006). The finite state projection algorithm for the solution of the chemical master
    equation. J. Chem. Phys. 124, 044104.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> decay = gs.Network({"X": 5}, [("X ->", "X")])
    >>> time = gs.first_passage(decay, "X == 0")
    >>> print(f"mean {time.mean():.6f}, extinct by t = 3: {time.cdf(3):.6f}")
    mean 2.283333, extinct by t = 3: 0.774648
    """
    if not isinstance(network, Network):
        raise InputError(f"a first passage starts from a Network's counts, and this is a {type(network).__name__}")
    if not isinstance(condition, str):
        raise InputError(f"the condition must be a text such as 'X == 0', not {condition!r}")
    program = network._with_condition(condition).compile().dwell_program()
    if program.values(program.conditions[:1], program.start[None]).any():
        raise InputError(f"{condition} holds at the starting counts already ({program.describe(program.start)})")
    passage = FirstPassage(network, condition, build_passage_chain(program))
    warn_of(passage.warnings)
    return passage
