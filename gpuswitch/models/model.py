"""`Model`: the paper's flagellar motor, a two-state switch that is driven by the count Y of one regulator.

A model has one of three forms, which its attribute `law` tells apart:

- a built-in rate law from `laws.py`, whose rates are computed for whatever range of Y is asked for;
- "expressions", which are the user's own rates as text. They are tabulated, and kept so that parameters can change;
- "table", which is the user's own rates as numbers alone, with no parameters.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from gpuswitch.chains.birth_death.rates import RATE_NAMES, SCALE_RANGE, Rates
from gpuswitch.chains.birth_death.truncation import RateSource
from gpuswitch.chains.compiled import CompiledModel
from gpuswitch.chains.expression_tree import Expression, evaluate
from gpuswitch.models.expressions import expression_text, parse
from gpuswitch.models.laws import LAWS
from gpuswitch.models.switch import Switch, checked_parameters
from gpuswitch.models.tabulate import RateSpec, tabulate
from gpuswitch.support.checks import STATES, one_of, real_number
from gpuswitch.support.display import Rows
from gpuswitch.support.errors import InputError, unknown_name
from gpuswitch.support.numbers import looks_numeric
from gpuswitch.support.types import Json

MAX_Y0 = 1e6
MAX_STEEPNESS = 1e4  # for the sensitivities alpha_plus and alpha_minus, and for the Hill coefficient
TABLE_LAW = "table"
EXPRESSIONS_LAW = "expressions"
SHORTHANDS = {"alpha": ("alpha_plus", "alpha_minus"), "k": ("k_plus", "k_minus")}


class Model(Switch):
    """A flagellar motor that switches between CW and CCW at rates set by the count Y of a regulator, CheY-P.

    Y gains a molecule at the rate y0/tau and loses one at the rate Y/tau, so it is Poisson with mean y0. The rate K+
    takes the motor from CW to CCW, and K- takes it back. The states are called "cw" and "ccw". For rates of your own,
    use `Model.from_rates`.

    A model is immutable. Its parameters read as attributes, and `replace` gives a copy with other values. Time has
    whatever unit the rates have: with rates per second, `tau` and the dwell times are in seconds.

    Parameters
    ----------
    law : {"exponential", "saturating", "hill"}
        The rate law, which says how K+ and K- depend on Y; see Notes. It must be given, and so must each parameter that
        it takes. No other parameter is allowed.
    y0 : float
        The mean of Y, in molecules, up to 1e6. It need not be whole, and may be 0 except in the "hill" law.
    tau : float
        The time in which Y relaxes to its mean.
    alpha_plus, alpha_minus : float
        For "exponential" and "saturating": the dimensionless sensitivities of K+ and K- to Y, from 0 to 1e4.
    k_plus, k_minus : float
        For "exponential" and "saturating": K+ and K- where g is 0, per unit time.
    kd : float
        For "saturating" and "hill": the Y at half saturation, in molecules.
    k : float
        For "hill": the sum of K+ and K-, per unit time.
    hill : float
        For "hill": the Hill coefficient, up to 1e4.

    Raises
    ------
    InputError
        If a parameter is missing, unknown or out of range. Times, rates and `kd` may be from 1e-30 to 1e30.

    Notes
    -----
    The first two laws are Eqs. 3 and 4 of the paper below. Both have ``K+ = k_plus exp(alpha_plus g)`` and
    ``K- = k_minus exp(-alpha_minus g)``. In "exponential", ``g = (y0 - Y)/y0``, or 0 if y0 is 0. In "saturating",
    ``g = (1/2 - Y/(Y + kd))/2``.

    The "hill" law has ``K+ = k (1 - b)`` and ``K- = k b``, where ``b = Y^hill/(kd^hill + Y^hill)`` is the CW bias at
    fixed Y.

    References
    ----------
    M. I. Krivonosov, V. Zaburdaev, S. V. Denisov and M. V. Ivanchenko, "Genetic noise mechanism for power-law switching
    in bacterial flagellar motors", arXiv:1711.08260 (2017).

    Examples
    --------
    >>> import gpuswitch as gs
    >>> model = gs.Model(law="exponential", y0=20, tau=50, alpha_plus=1, alpha_minus=10, k_plus=1, k_minus=1)
    >>> model.replace(tau=5).tau
    5.0
    """

    states = STATES
    is_papers_model = True
    #: The name of the built-in rate law, or "expressions" or "table" for a model made by `from_rates`.
    law: str
    #: The tabulated rates of a model made by `from_rates`, in the form that `rates` returns. None for a built-in law.
    table: Rates | None
    # If `law` is "expressions", the arguments of `from_rates` other than the parameters. Otherwise empty.
    _formulas: Json

    def __init__(self, law: str | None = None, **parameters: float | None) -> None:
        given = {name: value for name, value in parameters.items() if value is not None}
        _check_names(law, given)
        assert law is not None
        values = {name: _checked_value(name, given[name]) for name in LAWS[law].parameters}
        if law == "hill" and values["y0"] == 0:
            raise InputError("the hill law needs y0 above 0: with no CheY-P, CCW is an absorbing state")
        self._set_fields(law, values, table=None)

    def _set_fields(
        self, law: str, parameters: dict[str, float], table: Rates | None, formulas: Json | None = None
    ) -> None:
        self._assign(law=law, _parameters=parameters, table=table, _formulas=formulas or {})

    @classmethod
    def from_rates(
        cls,
        birth: RateSpec,
        death: RateSpec,
        k_plus: RateSpec,
        k_minus: RateSpec,
        *,
        y_min: int = 0,
        parameters: Mapping[str, float] | None = None,
    ) -> Self:
        """Make a model from any four rates that depend on Y.

        Each rate is per unit time. It is a number, an expression in `y` and the parameters, a Python function of Y, or
        an array over Y from `y_min` on. Functions are tabulated here, once, as far as Y matters. So the model and its
        stores hold tables and no code.

        Parameters
        ----------
        birth, death : float, str, callable or array_like
            The rates at which Y gains and loses one molecule.
        k_plus, k_minus : float, str, callable or array_like
            The rates of switching from CW to CCW, and from CCW to CW.
        y_min : int, default 0
            The lowest value of Y, in molecules.
        parameters : mapping of str to float, optional
            Values for the names in the expressions, which can then be set, swept and fitted. With parameters, every
            rate must be a number or an expression.

        Returns
        -------
        Model
            Its `law` is "expressions" if it keeps expressions or parameters, and otherwise "table".

        Raises
        ------
        InputError
            If a rate is negative or undefined, if a state is never left, or if Y has no stationary distribution. Also
            if arrays are so short that their ends would change more than 1e-12 of all cycles. To close them, make
            `death` 0 in the first row and `birth` 0 in the last.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> model = gs.Model.from_rates("n/tau", "y/tau", 1, "y/n", parameters={"n": 20, "tau": 50})
        >>> model.replace(n=5).n
        5.0
        >>> gs.Model.from_rates(birth=0.4, death=lambda y: y / 50, k_plus=1, k_minus=lambda y: y / 20).law
        'table'
        """
        specs = dict(zip(RATE_NAMES, (birth, death, k_plus, k_minus), strict=True))
        values = checked_parameters(parameters)
        if "y" in values:
            raise InputError("y is the number of molecules, and cannot name a parameter")
        texts = {
            name: expression_text(name, spec)
            for name, spec in specs.items()
            if isinstance(spec, str) and not looks_numeric(spec)
        }
        functions: dict[str, RateSpec] = {
            name: partial(_evaluate_over_y, parse(name, text, [*values, "y"]), values) for name, text in texts.items()
        }
        model = cls._from_table(tabulate(list((specs | functions).values()), y_min))

        # A function or an array cannot be kept as text, so it could not be tabulated again at other parameters.
        without_formula = [name for name, spec in specs.items() if callable(spec) or np.ndim(spec)]
        if values and without_formula:
            raise InputError(
                f"with parameters every rate must be a number or an expression, and {without_formula[0]} is neither"
            )
        if without_formula or not (texts or values):
            return model
        formulas: Json = {name: texts.get(name) or float(np.asarray(spec)) for name, spec in specs.items()}
        formulas["y_min"] = int(float(y_min))
        model._set_fields(EXPRESSIONS_LAW, values, model.table, formulas)
        return model

    @classmethod
    def _from_table(cls, table: Rates) -> Self:
        """Make a model from a table that has been checked already, and make that table read-only."""
        model = cls.__new__(cls)
        table.logs.flags.writeable = False
        model._set_fields(TABLE_LAW, {}, table)
        return model

    @property
    def shorthands(self) -> Mapping[str, tuple[str, ...]]:
        """The names that set two parameters at once: `alpha` and `k`, in the built-in laws that have such pairs."""
        if self.law not in LAWS:
            return {}
        return {shorthand: pair for shorthand, pair in SHORTHANDS.items() if pair[0] in self._parameters}

    def _with_parameters(self, parameters: dict[str, float]) -> Self:
        return self.from_rates(**self._formulas, parameters=parameters)

    def replace(self, /, **changes: float | str | None) -> Self:
        """Return a copy with other values of some parameters.

        Parameters
        ----------
        **changes : float
            The new values, by name. In the "exponential" and "saturating" laws, `alpha` sets both sensitivities, and
            `k` sets both `k_plus` and `k_minus`. A built-in `law` may itself be changed to another, which keeps the
            parameters that the two share.

        Returns
        -------
        Model
            The changed model.

        Raises
        ------
        InputError
            If a name is unknown or a value is out of range. A model made from tables has no parameters to change.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> model = gs.preset("fig1b").replace(alpha=3, tau=5)
        >>> model.alpha_plus, model.alpha_minus, model.tau
        (3.0, 3.0, 5.0)
        """
        if self.law == EXPRESSIONS_LAW:
            return super().replace(**changes)
        if not changes:
            return self
        if self.law == TABLE_LAW:
            raise InputError(f"a model made of rate tables has no parameter {next(iter(changes))!r}")
        law = one_of("law", changes.pop("law", self.law), LAWS)
        kept = {name: self._parameters[name] for name in LAWS[law].parameters if name in self._parameters}
        return type(self)(law, **(kept | _without_shorthands(law, changes)))

    def rates(self, y_min: int, y_max: int) -> Rates:
        """Return the model's four rates over a range of Y.

        Parameters
        ----------
        y_min, y_max : int
            The lowest and the highest Y, in molecules. A model made by `from_rates` gives only the part of this range
            that its table has.

        Returns
        -------
        Rates
            Its `y` holds the values of Y. Its `logs` holds the natural logarithms of the rates per unit time, with one
            row each for birth, death, K+ and K-, and one column for each Y.

        Raises
        ------
        InputError
            If the whole range lies below the model's table.

        Examples
        --------
        >>> import numpy as np
        >>> import gpuswitch as gs
        >>> birth, death, k_plus, k_minus = np.exp(gs.preset("fig1b").rates(19, 21).logs)
        >>> k_minus.round(2).tolist()
        [0.61, 1.0, 1.65]
        """
        if self.table is not None:
            if y_max < self.table.y_min:
                raise InputError(f"this model's Y starts at {self.table.y_min}, above {y_max}")
            return self.table.between(y_min, y_max)
        parameters = self._parameters
        y = np.arange(y_min, y_max + 1, dtype=float)
        with np.errstate(divide="ignore"):
            log_birth, log_death = np.log([np.full_like(y, parameters["y0"]), y]) - np.log(parameters["tau"])
        log_k_plus, log_k_minus = LAWS[self.law].log_rates(y, parameters)
        return Rates(y_min, np.vstack([log_birth, log_death, log_k_plus, log_k_minus]))

    def compile(self) -> CompiledModel:
        """Return the model as the sampler and the solver read it: as the rates of a birth-death chain."""
        source = RateSource(self.rates, self.table, y0=self._parameters.get("y0", 0.0))
        return CompiledModel(self._identity, birth_death=source)

    @property
    def store_format(self) -> int:
        """The earliest format of store that can hold this model: 2 if it has expressions, and otherwise 1."""
        return 2 if self.law == EXPRESSIONS_LAW else 1

    def to_dict(self) -> Json:
        """Return the keywords that make this model.

        Returns
        -------
        dict
            Plain values that JSON can hold: `law`, and the arguments of `Model` or of `from_rates`. A model made from
            tables gives only their range, `y_min` and `y_max`, and a `digest` of their contents.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.Model("hill", y0=25, tau=20, k=2, kd=30, hill=10.3).to_dict()
        {'law': 'hill', 'y0': 25.0, 'tau': 20.0, 'k': 2.0, 'kd': 30.0, 'hill': 10.3}
        """
        if self.table is None:
            return {"law": self.law, **self._parameters}
        if self.law == EXPRESSIONS_LAW:
            return {"law": self.law, **self._formulas, "parameters": dict(self._parameters)}
        digest = hashlib.sha256(self.table.logs.astype("<f8").tobytes()).hexdigest()[:32]
        return {"law": self.law, "y_min": self.table.y_min, "y_max": self.table.y_max, "digest": digest}

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the table of log rates, if `to_dict` does not hold enough to make it again."""
        if self.law == TABLE_LAW and self.table is not None:
            return {"log_rates": self.table.logs}
        return {}

    def __getstate__(self) -> tuple[str, dict[str, float], Rates | None, Json]:
        return self.law, self._parameters, self.table, self._formulas

    def __setstate__(self, state: tuple[str, dict[str, float], Rates | None, Json]) -> None:
        self._set_fields(*state)

    def __str__(self) -> str:
        if self.law == EXPRESSIONS_LAW:
            formulas = ", ".join(f"{name} = {self._formulas[name]}" for name in RATE_NAMES)
            return formulas + self._parameters_text()
        if self.table is not None:
            return f"rate tables for Y = {self.table.y_min}..{self.table.y_max}"
        return self.law + self._parameters_text()

    def __repr__(self) -> str:
        # A model with expressions is made by `from_rates`, which takes no `law`.
        return super().__repr__().replace(f"(law={EXPRESSIONS_LAW!r}, ", ".from_rates(", 1)

    def summary_rows(self) -> Rows:
        """Yield the rows of the model's table in a notebook: its law or its formulas, and its parameters."""
        if self.law == TABLE_LAW:
            yield "law", str(self)
        elif self.law != EXPRESSIONS_LAW:
            yield "law", self.law
        for name, value in [*self._formulas.items(), *self._parameters.items()]:
            is_default = name == "y_min" and value == 0
            if not is_default:
                yield name, value if isinstance(value, str) else f"{value:.10g}"


def _evaluate_over_y(tree: Expression, parameters: dict[str, float], y: np.ndarray) -> np.ndarray:
    return evaluate(tree, {**parameters, "y": y})


def _without_shorthands(law: str, changes: Mapping[str, object]) -> dict[str, Any]:
    """Return the changes with each shorthand of this law replaced by the two parameters that it sets."""
    expanded = dict(changes)
    for shorthand, pair in SHORTHANDS.items():
        if shorthand not in changes or pair[0] not in LAWS[law].parameters:
            continue
        for name in pair:
            if name in changes:
                raise InputError(f"{shorthand} sets {name} too; give only one of them")
        value = _checked_value(shorthand, expanded.pop(shorthand))
        expanded.update(dict.fromkeys(pair, value))
    return expanded


def _check_names(law: object, given: Mapping[str, object]) -> None:
    """Require a built-in law, and exactly the parameters that it takes."""
    of_any_law = dict.fromkeys(name for each in LAWS.values() for name in each.parameters)
    for name in given:
        if name not in of_any_law:
            raise unknown_name("parameter", name, [*of_any_law, "law"])
    if law is None:
        raise InputError(f"missing parameter law; choose from {', '.join(LAWS)}")
    needed = LAWS[one_of("law", law, LAWS)].parameters
    for name in given:
        if name not in needed:
            raise InputError(f"{name} is no parameter of the {law} law, which takes {', '.join(needed)}")
    missing = [name for name in needed if name not in given]
    if missing:
        raise InputError(f"missing parameter {', '.join(missing)} for the {law} law")


def _checked_value(name: str, value: object) -> float:
    """Return a parameter of a built-in law as a float, if it is within that parameter's range."""
    is_sensitivity = name.startswith("alpha")
    may_be_zero = name == "y0" or is_sensitivity
    number = real_number(name, value, positive=not may_be_zero)
    low, high = SCALE_RANGE
    if name == "y0":
        high = MAX_Y0
    elif is_sensitivity or name == "hill":
        high = MAX_STEEPNESS
    if number > high:
        raise InputError(f"{name} = {number:g} is past the limit of {high:g}")
    if 0 < number < low:
        raise InputError(f"{name} = {number:g} is below the limit of {low:g}")
    return number
