"""`Scheme`: a switch that is any finite Markov chain, such as the kinetic scheme of an ion channel.

The states of the Markov chain are called *configurations* here, because "state" means one of the two groups of them
that an observer can tell apart. A scheme compiles to a `FiniteChain`.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gpuswitch.chains.compiled import CompiledModel
from gpuswitch.chains.expression_tree import evaluate
from gpuswitch.chains.finite import FiniteChain, classes_of
from gpuswitch.models.expressions import expression_text, parse
from gpuswitch.models.q_matrix import checked_square_matrix, require_zero_row_sums
from gpuswitch.models.switch import NamedArrays, Switch, checked_parameters, checked_states
from gpuswitch.support.display import Rows
from gpuswitch.support.errors import InputError
from gpuswitch.support.types import Json
from gpuswitch.support.wording import several, shown

MAX_CONFIGURATIONS = 200_000
MAX_RATES = 4_000_000
# The range of a rate that is not 0.
SLOWEST_RATE = 1e-200
FASTEST_RATE = 1e100
# A scheme with more rates is stored as arrays. As attributes, they would swell the root of every checkpoint.
MAX_RATES_IN_ATTRIBUTES = 300
ARROW = "->"
EXAMPLE_STATES = """{"open": ["O"], "shut": ["C", "B"]}"""


class Scheme(Switch):
    """A kinetic scheme: a finite Markov chain whose configurations fall into two observable states.

    A scheme need not be in detailed balance. Configurations that are left for good have no part in any result. To give
    the rates as a Q matrix, use `Scheme.from_matrix`.

    A scheme is immutable. Its parameters read as attributes, and `replace` gives a copy with other values. Time has
    whatever unit the rates have.

    Parameters
    ----------
    states : mapping of str to iterable
        The names of the two states, each with the names of its configurations. There may be 200,000 configurations.
    rates : mapping
        The rates of the transitions, per unit time. A key is a pair ``(from, to)``, or a string ``"from -> to"``. A
        value is a number or an expression in the parameters, and must be 0 or from 1e-200 to 1e100.
    parameters : mapping of str to float, optional
        Values for the names in the expressions. These can be set, swept and fitted.

    Raises
    ------
    InputError
        If a configuration is in neither state or in both, or a rate is negative, undefined or out of range. Also if the
        scheme can end up in one state for good, or falls into parts that nothing joins.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> scheme = gs.Scheme(
    ...     states={"open": ["O"], "shut": ["C", "B"]},
    ...     rates={("C", "B"): "1e8*c", ("B", "C"): 500, ("B", "O"): 2e3, ("O", "B"): 700},
    ...     parameters={"c": 1e-6},
    ... )
    >>> print(scheme.replace(c=2e-6))
    scheme of 3 configurations in open and shut, c=2e-06
    """

    #: The names of the configurations: those of the first state, and then those of the second.
    configurations: tuple[str, ...]
    _split: int  # the number of configurations in the first state
    _ends: np.ndarray  # one row (from, to) for each transition, as numbers of configurations; the rows are sorted
    _values: np.ndarray  # the rate of each transition, at the present parameters
    _formulas: dict[int, str]  # the rates that are expressions, by the number of their transition
    _recurrent: np.ndarray  # the numbers of the configurations that are not left for good

    def __init__(
        self,
        states: Mapping[str, Iterable[object]],
        rates: Mapping[Any, float | str],
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        numbers = self._set_configurations(states)
        transitions = sorted(_checked_transitions(rates, numbers).items())
        ends = np.array([pair for pair, _ in transitions], int).reshape(-1, 2)
        values = np.array([0.0 if isinstance(rate, str) else rate for _, rate in transitions])
        formulas = {index: rate for index, (_, rate) in enumerate(transitions) if isinstance(rate, str)}
        self._set_rates(ends, values, formulas, parameters)

    @classmethod
    def from_matrix(cls, Q: ArrayLike | sparse.sparray, states: Mapping[str, Iterable[int]]) -> Self:
        """Make a scheme from its matrix of transition rates.

        Parameters
        ----------
        Q : array_like or sparse array
            A square matrix in which ``Q[i][j]`` is the rate from configuration i to j, per unit time. The diagonal
            holds either zeros, or minus the sum of the rest of each row, to a relative error of 1e-3.
        states : mapping of str to iterable of int
            The names of the two states, each with its rows, counted from 0. Every row must be in one of them.

        Returns
        -------
        Scheme
            A scheme with no parameters, whose configurations are named "0", "1" and so on, after their rows.

        Raises
        ------
        InputError
            If `Q` is no valid matrix of rates. One whose columns sum to zero, and whose rows do not, is refused as
            transposed. The checks of `Scheme` apply too.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> Q = [[-700, 700, 0], [2000, -2500, 500], [0, 100, -100]]
        >>> gs.Scheme.from_matrix(Q, states={"open": [0], "shut": [1, 2]}).members
        {'open': ['0'], 'shut': ['1', '2']}
        """
        scheme = cls.__new__(cls)
        numbers = scheme._set_configurations(states)
        matrix = checked_square_matrix(Q)
        number_of_row = _numbers_of_rows(numbers, matrix.shape[0])
        require_zero_row_sums(matrix)

        is_transition = (matrix.row != matrix.col) & (matrix.data != 0)
        ends = number_of_row[np.column_stack([matrix.row, matrix.col])[is_transition]]
        order = np.lexsort((ends[:, 1], ends[:, 0]))
        scheme._set_rates(ends[order], matrix.data[is_transition][order], formulas={}, parameters=None)
        return scheme

    @classmethod
    def _from_arrays(cls, keywords: Mapping[str, Any], arrays: NamedArrays) -> Self:
        """Remake a large scheme from what its `to_dict` and `to_arrays` returned."""
        texts = json.loads(np.asarray(arrays["scheme_texts"], np.uint8).tobytes())
        ends = np.column_stack([np.asarray(arrays[name], int) for name in ("scheme_from", "scheme_to")])
        values = np.array(arrays["scheme_rates"], float)
        scheme = cls.__new__(cls)
        scheme._set_configurations(texts["states"])
        scheme._set_rates(ends, values, dict(texts["formulas"]), keywords["parameters"])
        return scheme

    def _with_parameters(self, parameters: dict[str, float]) -> Self:
        scheme = type(self).__new__(type(self))
        scheme._assign(states=self.states, configurations=self.configurations, _split=self._split)
        scheme._set_rates(self._ends, self._values, self._formulas, parameters)
        return scheme

    def _set_configurations(self, states: object) -> dict[str, int]:
        """Check and keep the `states`, as the first step in making a scheme. Return each configuration's number."""
        members_by_state = checked_states(states, EXAMPLE_STATES)
        numbers: dict[str, int] = {}
        for state, members in members_by_state.items():
            first_of_state = len(numbers)
            for name in _names_of(members):
                if name in numbers:
                    cause = "in both states" if numbers[name] < first_of_state else f"listed twice in {state}"
                    raise InputError(f"configuration {name} is {cause}")
                if ARROW in name or name != name.strip() or not name.isprintable() or not name:
                    raise InputError(f"{shown(name)} cannot name a configuration")
                numbers[name] = len(numbers)
                if len(numbers) > MAX_CONFIGURATIONS:
                    raise InputError(f"a scheme may have {MAX_CONFIGURATIONS:,} configurations at most")
            if len(numbers) == first_of_state:
                raise InputError(f"state {state} has no configurations")
        # The loop ended with the second state, whose first number is the size of the first state.
        self._assign(states=tuple(members_by_state), configurations=tuple(numbers), _split=first_of_state)
        return numbers

    def _set_rates(self, ends: np.ndarray, values: np.ndarray, formulas: dict[int, str], parameters: object) -> None:
        """Check and keep the transitions, as the second step in making a scheme. A formula overrides its value."""
        if len(values) > MAX_RATES:
            raise InputError(f"a scheme may have {MAX_RATES:,} rates at most, not {len(values):,}")
        self._assign(_ends=ends, _formulas=formulas, _parameters=checked_parameters(parameters))
        self._assign(_values=self._with_formulas_evaluated(values))
        self._require_rates_in_range()
        self._assign(_recurrent=self._recurrent_configurations())

    def _with_formulas_evaluated(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of the rates in which each formula has its value at the scheme's parameters."""
        # Many transitions may share a formula. It is evaluated once, and an error names its first use.
        first_use = {text: index for index, text in reversed(self._formulas.items())}
        value_of_formula = {}
        for text, index in first_use.items():
            tree = parse(f"the rate of {self._transition_name(index)}", text, self._parameters)
            value_of_formula[text] = evaluate(tree, self._parameters)
        values = values.copy()
        values[list(self._formulas)] = [value_of_formula[text] for text in self._formulas.values()]
        return values

    def _require_rates_in_range(self) -> None:
        values = self._values
        is_valid = (values == 0) | ((values >= SLOWEST_RATE) & (values <= FASTEST_RATE))
        if is_valid.all():
            return
        index = int(np.flatnonzero(~is_valid)[0])
        if values[index] < 0:
            cause = "negative"
        elif np.isnan(values[index]):
            cause = "undefined"
        else:
            cause = "out of range"
        raise InputError(f"the rate of {self._transition_name(index)} is {cause}: {values[index]:g}")

    def _recurrent_configurations(self) -> np.ndarray:
        """Return the numbers of the configurations that the scheme ends up in, which must include both states.

        A closed class is a set of configurations that all reach each other, and that is never left. There must be
        exactly one.
        """
        classes, is_closed = classes_of(self.rate_matrix)
        closed_classes = [np.flatnonzero(classes == each) for each in np.flatnonzero(is_closed)[:1000]]

        def names_of(members: np.ndarray) -> str:
            return _first_few([self.configurations[each] for each in members], 4)

        for members in closed_classes:
            only_first_state = members[-1] < self._split
            only_second_state = members[0] >= self._split
            if only_first_state or only_second_state:
                state = self.states[0] if only_first_state else self.states[1]
                raise InputError(f"the scheme cannot keep switching: from {names_of(members)} it never leaves {state}")
        if len(closed_classes) > 1:
            one, another = closed_classes[:2]
            raise InputError(f"the scheme falls apart: nothing joins {names_of(one)} with {names_of(another)}")
        return closed_classes[0]

    def _transition_name(self, index: int) -> str:
        """Return "from -> to" for the transition with this number."""
        source, target = self._ends[index]
        return f"{self.configurations[source]} {ARROW} {self.configurations[target]}"

    @property
    def rate_matrix(self) -> sparse.csr_array:
        """The rates per unit time, as a sparse matrix with no diagonal.

        Entry (i, j) is the rate from ``configurations[i]`` to ``configurations[j]``.
        """
        is_positive = self._values > 0
        sources, targets = self._ends[is_positive].T
        size = len(self.configurations)
        return sparse.csr_array((self._values[is_positive], (sources, targets)), (size, size))

    @property
    def members(self) -> dict[str, list[str]]:
        """The names of each state's configurations, by the name of the state."""
        first_state, second_state = self.states
        return {
            first_state: list(self.configurations[: self._split]),
            second_state: list(self.configurations[self._split :]),
        }

    def compile(self) -> CompiledModel:
        """Return the scheme as the sampler and the solver read it: as a finite chain."""
        return CompiledModel(self._identity, finite_chain=self._solved_chain)

    def _solved_chain(self) -> FiniteChain:
        """Solve the chain of the configurations that are not left for good."""
        kept = self._recurrent
        labels = {"configuration": np.array(self.configurations, object)[kept]}
        in_first_state = int((kept < self._split).sum())
        return FiniteChain(self.rate_matrix[kept][:, kept], in_first_state, labels)

    def _rates_as_given(self, most: int) -> dict[str, str | float]:
        """Return the formula or the number of each of the first `most` transitions, by its name."""
        values = self._values[:most].tolist()
        return {self._transition_name(index): self._formulas.get(index, value) for index, value in enumerate(values)}

    @property
    def _is_stored_as_arrays(self) -> bool:
        return len(self._values) > MAX_RATES_IN_ATTRIBUTES

    def to_dict(self) -> Json:
        """Return the keywords that make this scheme.

        Returns
        -------
        dict
            Plain values that JSON can hold: `kind`, which is "scheme", and the arguments of `Scheme`. A scheme of more
            than 300 rates gives only the size of each state, and a `digest` in place of its rates.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.preset("ch82").to_dict()["rates"]["R -> AR"]
        '2*k_on*c'
        """
        keywords: Json = {"kind": "scheme"}
        if self._is_stored_as_arrays:
            keywords["states"] = {state: len(names) for state, names in self.members.items()}
            keywords["digest"] = self._digest
        else:
            keywords["states"] = self.members
            keywords["rates"] = self._rates_as_given(MAX_RATES_IN_ATTRIBUTES)
        keywords["parameters"] = dict(self._parameters)
        return keywords

    @cached_property
    def _digest(self) -> str:
        """A hash of `to_arrays`, which identifies a large scheme apart from its parameters."""
        contents = b"".join(each.tobytes() for each in self.to_arrays().values())
        return hashlib.sha256(contents).hexdigest()[:32]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the names and the transitions of a scheme that is too large for `to_dict`, and otherwise nothing."""
        if not self._is_stored_as_arrays:
            return {}
        texts = json.dumps({"states": self.members, "formulas": list(self._formulas.items())})
        fixed_rates = self._values.copy()
        fixed_rates[list(self._formulas)] = 0  # so that the arrays do not depend on the parameters
        return {
            "scheme_from": self._ends[:, 0].astype("<i4"),
            "scheme_to": self._ends[:, 1].astype("<i4"),
            "scheme_rates": fixed_rates.astype("<f8"),
            "scheme_texts": np.frombuffer(texts.encode(), np.uint8),
        }

    def __str__(self) -> str:
        size = several(len(self.configurations), "configuration")
        return f"scheme of {size} in {' and '.join(self.states)}{self._parameters_text()}"

    def summary_rows(self) -> Rows:
        """Yield the rows of the scheme's table in a notebook: its states, its parameters and its rates."""
        for state, names in self.members.items():
            yield state, _first_few(names, 30)
        for name, value in self._parameters.items():
            yield name, f"{value:.10g}"
        for index, (transition, rate) in enumerate(self._rates_as_given(10_000).items()):
            number = f"{self._values[index]:.6g}"
            yield transition, f"{rate} = {number}" if isinstance(rate, str) else number


def _names_of(members: object) -> Iterable[str]:
    """Return the names of a state's configurations, which a user gives as a collection or as a single one."""
    if isinstance(members, str) or not isinstance(members, Iterable):
        return [str(members)]
    if isinstance(members, Set):
        # A set's order changes from one process to the next, and a seed's counts would change with it.
        return sorted(map(str, members))
    return map(str, members)


def _checked_transitions(rates: object, numbers: Mapping[str, int]) -> dict[tuple[int, int], str | float]:
    """Check a user's `rates`, and return them by the `numbers` of the configurations that they lead from and to."""
    if not isinstance(rates, Mapping):
        raise InputError('rates must be like {("C", "O"): 500}; for a matrix, use Scheme.from_matrix')
    transitions: dict[tuple[int, int], str | float] = {}
    for key, rate in rates.items():
        pair = [each.strip() for each in key.split(ARROW)] if isinstance(key, str) else key
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f'a rate is named like ("C", "O") or "C -> O", not {shown(key)}')
        source, target = map(str, pair)
        what = f"the rate of {source} -> {target}"
        for name in (source, target):
            if name not in numbers:
                raise InputError(f"configuration {name}, in {what}, is in neither state")
        ends = (numbers[source], numbers[target])
        if ends in transitions:
            raise InputError(f"{what} is given twice")
        if source == target:
            raise InputError(f"{what} leads nowhere else")
        transitions[ends] = expression_text(what, rate)
    return transitions


def _numbers_of_rows(numbers: Mapping[str, int], size: int) -> np.ndarray:
    """Return the configuration's number for each row of a matrix. The states must name exactly its `size` rows."""
    rows = [str(row) for row in range(size)]
    not_rows = numbers.keys() - set(rows)
    if not_rows:
        raise InputError(f"the matrix has rows 0 to {size - 1}, and no row {min(not_rows)}")
    for name in rows:
        if name not in numbers:
            raise InputError(f"configuration {name} is in neither state")
    return np.array([numbers[name] for name in rows])


def _first_few(names: Sequence[str], most: int) -> str:
    """Join up to `most` names with commas, and end in dots if there are more."""
    text = ", ".join(names[:most])
    return f"{text}, ..." if len(names) > most else text
