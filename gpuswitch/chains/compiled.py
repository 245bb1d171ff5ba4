"""A model in the form that the sampler and the solver read.

Every kind of model has a method `compile`, which returns a `CompiledModel`. The sampler never sees anything else of
the model. It takes one of two things from it: a chain that is solved for its stationary distribution, or a reaction
program.

A *regime* is a set of counts in which a network goes through many cycles before it leaves. A *doubt* is a sentence
that warns the user of something that a result leaves out.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from gpuswitch.chains import regime_messages
from gpuswitch.chains.birth_death.truncation import RateSource, truncate_birth_death
from gpuswitch.chains.enumeration import CUT_ERROR, enumerate_configurations
from gpuswitch.chains.finite import FiniteChain
from gpuswitch.chains.forecast import BRIEF_MEMORY
from gpuswitch.chains.program import Program
from gpuswitch.chains.rate_equations import distant_regime
from gpuswitch.chains.stationary import Truncation
from gpuswitch.support.errors import InputError
from gpuswitch.support.memory import limited_to, memory_limit

_is_brief: ContextVar[bool] = ContextVar("is_brief", default=False)


@contextmanager
def brief_enumeration(is_brief: bool = True) -> Iterator[None]:
    """Give up on large networks within a block of code that can do without their chain, if `is_brief`."""
    token = _is_brief.set(is_brief)
    try:
        yield
    finally:
        _is_brief.reset(token)


@dataclass(frozen=True)
class CompiledModel:
    """The dynamics of a model. Exactly one of `birth_death`, `finite_chain` and `program` is given.

    Two compiled models are equal if their `identity` is, so one can be the key of a cache.
    """

    # The model's keywords as JSON.
    identity: str
    # For the paper's Model: its rates over Y.
    birth_death: RateSource | None = field(default=None, compare=False)
    # For a Scheme: a function that builds and solves its chain.
    finite_chain: Callable[[], FiniteChain] | None = field(default=None, compare=False)
    # For a Network: its species, reactions and states.
    program: Program | None = field(default=None, compare=False)

    def truncation(self) -> Truncation:
        """Return the chain of the configurations that matter, solved for its stationary distribution.

        Raises NotEnumerable for a network that has too many configurations for the limit on memory, or within
        `brief_enumeration` for that.
        """
        if self.birth_death is not None and self.birth_death.is_small:
            found = _small_truncation(self)
        else:
            is_brief = self.program is not None and _is_brief.get()
            found = _truncation_within(self, BRIEF_MEMORY if is_brief else memory_limit())
        if isinstance(found, InputError):
            raise type(found)(*found.args)  # a copy, so that the cached error gathers no traceback
        return found

    def doubts(self) -> tuple[str, ...]:
        """Return what a user should know about the regimes that the chain leaves out or averages over."""
        if self.program is None:
            return ()
        return _doubts_of_network(self)

    def dwell_program(self) -> Program:
        """Return a network's program, without the species that its dwell times do not depend on."""
        assert self.program is not None, "only a network has a program"
        return self.program.essential()

    def ensemble_program(self) -> Program:
        """Return a network's program with all its species, and without the states, which an ensemble has no use for."""
        assert self.program is not None, "only a network has a program"
        return replace(self.program, conditions=())


def _truncation_or_error(compiled: CompiledModel) -> Truncation | InputError:
    """Solve the chain. An error is cached too, since it may have taken seconds to find."""
    try:
        if compiled.birth_death is not None:
            return truncate_birth_death(compiled.birth_death)
        if compiled.finite_chain is not None:
            return Truncation(compiled.finite_chain(), error=0.0)
        return enumerate_configurations(compiled.dwell_program())
    except InputError as error:
        return type(error)(*error.args)


# A sweep costs all its points before it samples any. Small chains are kept for a whole map, in 150 MB at the very most.
_small_truncation = lru_cache(maxsize=2048)(_truncation_or_error)


@lru_cache(maxsize=8)
def _any_truncation(compiled: CompiledModel) -> dict[float, Truncation | InputError]:
    """Return the place where a model's outcomes are kept, by the limit on memory under which each was found."""
    return {}


def _truncation_within(compiled: CompiledModel, limit: float) -> Truncation | InputError:
    """Solve the chain within so many bytes, or take what was found within as many or fewer.

    What was found with more is not taken, or a run's kernel would depend on what had been solved before.
    """
    outcomes = _any_truncation(compiled)
    for earlier_limit, outcome in list(outcomes.items()):
        if earlier_limit == limit or (earlier_limit < limit and not isinstance(outcome, InputError)):
            return outcome
    with limited_to(limit):
        outcomes[limit] = _truncation_or_error(compiled)
    return outcomes[limit]


@lru_cache(maxsize=16)
def _doubts_of_network(compiled: CompiledModel) -> tuple[str, ...]:
    """Return the truncation's own doubts, and one more if the rate equations have a distant regime.

    That search is kept apart from the truncation, which a fit asks for hundreds of times.
    """
    truncation = compiled.truncation()
    # No search is needed if another regime is known already, or if no configuration was left out.
    if truncation.departures or not truncation.error:
        return truncation.doubts
    chain = truncation.stationary
    assert isinstance(chain, FiniteChain), "a network is enumerated into a finite chain"
    visited = np.column_stack(list(chain.labels.values()))
    description = distant_regime(compiled.dwell_program(), visited)
    if description is None:
        return truncation.doubts
    least_lifetime = 1 / max(truncation.error, CUT_ERROR)
    return (*truncation.doubts, regime_messages.distant_regime(description, least_lifetime))
