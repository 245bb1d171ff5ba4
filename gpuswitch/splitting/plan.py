"""The pilot of splitting, and the `Plan` that it makes: all that the rounds need besides the model and the seed.

A plan is made once, on the host, and is stored with the run. It decides how much the estimate costs, and not what it
converges to.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.exploration import explore_configurations
from gpuswitch.chains.folding import ConstantFolder
from gpuswitch.chains.program import Program
from gpuswitch.chains.rate_equations import distant_regime
from gpuswitch.sampler.hidden_regimes import search_regimes
from gpuswitch.sampler.legs import MOST_BLOCKS
from gpuswitch.splitting import basins
from gpuswitch.splitting.basins import Stay
from gpuswitch.splitting.coordinates import Coordinate
from gpuswitch.splitting.levels import PATIENCE, SHORT_LEG
from gpuswitch.splitting.routes import add_other_routes
from gpuswitch.splitting.scouts import Crowd, PilotFailed, Scouts
from gpuswitch.splitting.sources import Source, senses_of, source_in

NEGLIGIBLE = 0.01  # the share of the flux that a reaction which is never seen may have


class SlowReaction(NamedTuple):
    """A reaction that the trunks in a state seldom fire, although it would change their fate."""

    state: int
    name: str
    rate: float
    sampled_rate: float  # in a trunk and its copies. It is 0 if the reaction's effect lasts, which no run makes up for.


class Plan(NamedTuple):
    """What the pilot has found. With no `sources` it has failed, and `failure` says why."""

    sources: tuple[Source, ...]
    is_lasting: tuple[bool, ...]  # over state, like the next two
    memories: tuple[int, ...]  # in events
    relaxation_times: tuple[float, ...]  # the same in the model's time
    events: int  # of the pilot
    slow_reactions: tuple[SlowReaction, ...] = ()
    other_regime: str = ""  # a stable point of the rate equations that no walker has seen
    failure: str = ""
    exact_means: tuple[float, ...] = ()  # over state, if the solver has them within seconds

    @classmethod
    def failed(cls, why: str, events: int) -> "Plan":
        """Return the plan of a pilot that has got nowhere."""
        return cls((), (False, False), (0, 0), (np.nan, np.nan), events, failure=why)


def with_coordinate(program: Program, source: Source) -> Program:
    """Return the program for a source's legs. Its coordinate is a derived amount, which the kernel computes."""
    if source.coordinate is None:
        return program
    return replace(program, derived=(ConstantFolder({}).fold(source.coordinate.tree),))


def make_plan(scouts: Scouts, given: Coordinate | None) -> Plan:
    """Run the pilot. Raise PilotFailed if it finds no plan, and InputError if a state cannot be reached."""
    program = scouts.program
    first = _outlast_other_regimes(scouts, _first_stay(scouts))
    _require_no_extinction(program, first.crowd)
    if not first.is_lasting:
        return _plain_plan(scouts, first.crowd)

    source, arrivals, slow_reactions = _find_source(scouts, first, senses_of(program, first, given))
    # If no walker was in the other state at the end of a leg, that state is very brief.
    second = first._replace(is_lasting=False)
    if arrivals.size:
        second = _outlast_other_regimes(scouts, basins.stay_in(scouts, arrivals))
    sources = [source]
    if second.is_lasting:
        # The way back is along the other sense of a user's coordinate.
        senses = sorted(senses_of(program, second, given), key=lambda each: each == source.coordinate)
        way_back, returners, more_slow_reactions = _find_source(scouts, second, senses)
        sources.append(way_back)
        slow_reactions += more_slow_reactions
        if returners.size:
            first = _entered_anew(scouts, first, returners)

    stays = (first, second) if source.state == 0 else (second, first)
    visited = np.vstack([first.crowd.counts, second.crowd.counts, arrivals.counts])
    return Plan(
        sources=tuple(sorted(sources, key=lambda each: each.state)),
        is_lasting=tuple(bool(stay.is_lasting) for stay in stays),
        memories=tuple(stay.memory for stay in stays),
        relaxation_times=tuple(stay.duration for stay in stays),
        events=scouts.events,
        slow_reactions=tuple(slow_reactions),
        other_regime=distant_regime(program, visited) or "",
    )


def _find_source(scouts: Scouts, stay: Stay, given: list[Coordinate]) -> tuple[Source, Crowd, list[SlowReaction]]:
    """Return a basin's source, some walkers that have just reached the other state, and the basin's slow reactions."""
    source, own_climb = source_in(scouts, stay, given)
    slow_reactions = _slow_reactions(scouts, stay, source)
    with_routes, arrivals = add_other_routes(scouts, stay, source, own_climb, {slow.name for slow in slow_reactions})
    if with_routes is not source:
        slow_reactions = _slow_reactions(scouts, stay, with_routes)
    return with_routes, arrivals, slow_reactions


def _find_span_for_other_regimes(scouts: Scouts, stay: Stay, state: int | None) -> int | None:
    """Return a span that outlasts the regimes that the walkers have not visited, or None if their memory does.

    Raise PilotFailed if there is one that is never seen to end.
    """
    search = search_regimes(scouts.program, stay.crowd.counts, PATIENCE * stay.memory, state)
    scouts.events += search.events
    if search.trap is not None:
        raise PilotFailed(
            f"the network has another regime, around {scouts.program.describe(search.trap)}, which no pilot trajectory "
            "left; `gpuswitch exact MODEL` averages over all regimes, if the state space fits in memory"
        )
    if search.return_time <= PATIENCE * stay.duration:
        return None
    return 2 ** math.ceil(math.log2(max(search.return_events, stay.memory * search.return_time / stay.duration)))


def _outlast_other_regimes(scouts: Scouts, stay: Stay) -> Stay:
    """Return a lasting state's stay with a memory that includes every regime within that state."""
    span = _find_span_for_other_regimes(scouts, stay, stay.state) if stay.is_lasting else None
    return stay if span is None else basins.stay_in(scouts, stay.crowd, span)


def _require_no_extinction(program: Program, settled: Crowd) -> None:
    """Raise PilotFailed if a species that could multiply at the start has died out for good in the settled walkers."""
    is_absent = program.influences() & ~settled.counts.any(axis=0) & (program.start > 0)
    if not is_absent.any():
        return
    could_multiply = explore_configurations(program, program.start[None]).max(axis=0) > program.start
    is_extinct = is_absent & could_multiply & ~explore_configurations(program, settled.counts).any(axis=0)
    if is_extinct.any():
        name = program.species[is_extinct.argmax()]
        raise PilotFailed(
            f"{name} dies out for good before the network settles, so the dwells would be those of a network without "
            f"it. Use larger counts, or a rate that is 0 for its last molecule; to ask about that network, "
            f"start at {name}=0"
        )


def _first_stay(scouts: Scouts) -> Stay:
    """Go from the starting counts through the states in turn, and return the first lasting one, or else the last.

    The first state is tried again, since a walker that enters it may fare otherwise than one at the starting counts.
    """
    program = scouts.program
    start = program.start[None]
    state = 0 if program.values(program.conditions[:1], start).any() else 1
    stay = basins.stay_in(scouts, Crowd.at(start, state))
    for _ in range(2):
        if not stay.is_lasting and stay.leavers.size:
            stay = basins.stay_in(scouts, stay.leavers)
    return stay


def _entered_anew(scouts: Scouts, first: Stay, returners: Crowd) -> Stay:
    """Give the first state the memory of walkers that enter it, who take longer to settle than those that began in it.

    Raise PilotFailed if they settle in another basin than that of the starting counts.
    """
    again = basins.stay_in(scouts, returners)
    if not again.is_lasting:
        return first
    if basins.has_lasting_effect(scouts, first.crowd, again.crowd):
        later = [scouts.moved(stay.crowd, 4 * max(first.memory, again.memory)) for stay in (first, again)]
        if basins.has_lasting_effect(scouts, later[0].chosen(later[0].states == first.state), later[1]):
            raise PilotFailed(
                f"walkers that return to {scouts.program.states[first.state]} settle near "
                f"{scouts.program.describe(again.crowd.counts[0])}, in another regime than the first; start there"
            )
    return first._replace(memory=again.memory, duration=again.duration) if again.memory > first.memory else first


def _plain_plan(scouts: Scouts, walkers: Crowd) -> Plan:
    """Return the plan for a switch that is not rare, whose trunks go through both states and are never split."""
    stay = basins.stationary(scouts, walkers)
    if (span := _find_span_for_other_regimes(scouts, stay, None)) is not None:
        stay = basins.stationary(scouts, stay.crowd, span)
    crowd = stay.crowd
    state = round(crowd.states.mean())
    leg = min(max(stay.memory // 4, SHORT_LEG), 2 * MOST_BLOCKS)
    source = Source(state, crowd.counts, crowd.states, None, np.empty(0), leg)
    return Plan(
        sources=(source,),
        is_lasting=(False, False),
        memories=(stay.memory, stay.memory),
        relaxation_times=(stay.duration, stay.duration),
        events=scouts.events,
        slow_reactions=tuple(_slow_reactions(scouts, stay, source)),
        other_regime=distant_regime(scouts.program, crowd.counts) or "",
    )


def _slow_reactions(scouts: Scouts, stay: Stay, source: Source) -> list[SlowReaction]:
    """Fire each reaction that is seldom seen in the basin, and return those that prove to matter.

    A reaction matters if its effect outlasts the memory, or if it lifts walkers so many levels that it adds flux.
    """
    program = scouts.program
    scouts.task = "trying the reactions that seldom fire"
    copies = 2.0 ** _levels_of(program, source, stay.crowd)
    rates = basins.mean_rates(scouts, stay.crowd)
    sampled_rates = basins.mean_rates(scouts, stay.crowd, copies)
    found = []
    for reaction in basins.seldom_reactions(scouts, stay.crowd, stay.duration):
        crowd = basins.fired(scouts, stay.crowd, reaction)
        levels = _levels_of(program, source, crowd)
        for _ in range(16):
            crowd = scouts.moved(crowd, stay.memory // 8)
            levels = np.maximum(levels, _levels_of(program, source, crowd))
        slow = SlowReaction(source.state, program.reaction_names[reaction], float(rates[reaction]), 0.0)
        # A walker at level n is worth 2^n trunks, and a trunk is as good as new once in a memory.
        added_flux = slow.rate * stay.duration * np.mean(2.0**levels)
        if basins.has_lasting_effect(scouts, stay.crowd, crowd):
            found.append(slow)
        elif stay.is_lasting and added_flux > NEGLIGIBLE:
            found.append(slow._replace(sampled_rate=float(sampled_rates[reaction])))
    return found


def _levels_of(program: Program, source: Source, crowd: Crowd) -> np.ndarray:
    """Return the level of each walker. One that has switched is at the top."""
    return np.where(crowd.states == source.state, source.levels_at(program, crowd.counts), len(source.thresholds))
