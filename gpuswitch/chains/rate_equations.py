"""A cheap search for regimes that lie beyond the counts which a network is known to visit.

A *regime* is a set of counts in which a network stays for many cycles. Neither an enumeration nor a pilot run crosses a
high barrier between two of them. The deterministic rate equations can start on its far side, so this module looks for
their stable fixed points, and for counts at which a species has died out. It finds no limit cycles, and no regimes that
exist only by noise. `chains/compiled.py` and the sampler's pilot call it.

A *point* is a vector of amounts, which need not be whole. Arrays of points are over (point, species).
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.program import MAX_RATE, Program

# The most species that may influence the states. Each point costs 2**species evaluations of the rates.
MAX_SPECIES = 6
SEEDS = 96  # points from which the search starts
ITERATIONS = 100  # the most steps from each seed
LONGEST_STRIDE = 1e8  # the most firings of one reaction in a stride from the visited counts towards a seed
UNBOUNDED = 1e15  # an amount that still grows beyond this is taken to grow without bound
TOLERANCE = 1e-6  # a species is at rest if its drift is within this share of its turnover


class _VectorField(NamedTuple):
    """The rate equations at some points. The first axis of each array is over the points."""

    drift: np.ndarray  # the net rate of change of each species
    production: np.ndarray  # the part of the drift that adds molecules
    jacobian: np.ndarray  # [p, i, j] is the derivative of species i's drift with respect to species j
    is_sound: np.ndarray  # whether every rate is finite and not negative

    def subset(self, kept: np.ndarray) -> "_VectorField":
        """Return the field at the marked points alone."""
        return _VectorField(*(each[kept] for each in self))


class _Stability(NamedTuple):
    """The linear stability of the rate equations at some points. The first axis of each array is over the points."""

    extinct: np.ndarray  # for each species, whether it is absent and nothing produces it
    jacobian: np.ndarray  # with zeros in the columns of extinct species, which cannot be perturbed
    growth: np.ndarray  # the rate at which the most unstable perturbation grows, or 0 if none does
    is_stable: np.ndarray
    turnover: np.ndarray  # for each species, production plus loss, plus the effect of one molecule on its drift
    at_rest: np.ndarray  # for each species, whether its drift is negligible


def distant_regime(program: Program, visited: np.ndarray) -> str | None:
    """Describe a regime outside the range of the `visited` counts, which are over (configuration, species).

    Returns None if none is found, and also if more than MAX_SPECIES species influence the states.
    """
    influences = program.influences()
    if influences.sum() > MAX_SPECIES:
        return None
    equations = _RateEquations(program, influences, visited[:, influences].astype(float))
    with np.errstate(all="ignore"):
        return equations.search()


def _stability_at(points: np.ndarray, field: _VectorField) -> _Stability:
    """Linearise the rate equations, whose `field` at these points is given."""
    extinct = (points == 0) & (field.production == 0)
    jacobian = np.where(extinct[:, None, :], 0.0, field.jacobian)
    eigenvalues = np.linalg.eigvals(jacobian)
    growth = np.maximum(eigenvalues.real.max(axis=1), 0.0)
    is_stable = growth <= 1e-12 * np.abs(eigenvalues).max(axis=1)
    turnover = 2 * field.production - field.drift + np.abs(field.jacobian.diagonal(axis1=1, axis2=2))
    at_rest = np.abs(field.drift) <= TOLERANCE * turnover
    return _Stability(extinct, jacobian, growth, is_stable, turnover, at_rest)


class _RateEquations:
    """The deterministic rate equations of the species that influence the states."""

    def __init__(self, program: Program, influences: np.ndarray, visited: np.ndarray) -> None:
        acting = np.flatnonzero(program.changes[:, influences].any(axis=1))
        self.program = program.restricted(influences, acting)
        self.changes = self.program.changes.astype(float)
        self.visited = visited[:: len(visited) // 200 + 1]  # a sample of at most 200
        self.least_seen = visited.min(axis=0)
        self.most_seen = visited.max(axis=0)
        # The bounds within which the search keeps each species.
        self.floor = np.where(self._can_pass(self.least_seen, -1), 0.0, self.least_seen)
        self.ceiling = np.where(self._can_pass(self.most_seen, +1), np.inf, self.most_seen)
        # The corners of a unit cube, over (corner, species).
        self.corners = np.array(list(product((0, 1), repeat=visited.shape[1])))
        # Projecting a step on the reactions' changes keeps the conserved totals.
        self.projector = np.linalg.pinv(self.changes) @ self.changes

    def search(self) -> str | None:
        """Follow the equations from many seeds, and describe the first regime found outside the visited counts."""
        points = self._seeds()
        for iteration in range(ITERATIONS):
            points = points[self._is_outside(points)]
            field = self._field_at(points)
            kept = field.is_sound
            if iteration == 0:
                # Far beyond the largest rate that a network may have, a seed says nothing about where it can go.
                kept = kept & (field.production < MAX_RATE).all(axis=1)
            points = points[kept]
            field = field.subset(kept)
            if not points.size:
                return None

            stability = _stability_at(points, field)
            found = self._stable_point(points, stability) or self._explosion(points, field.drift, stability)
            if found:
                return found
            moving = ~stability.at_rest.all(axis=1)
            points = self._stepped(
                points[moving], field.drift[moving], stability.jacobian[moving], stability.growth[moving]
            )
        return None

    def _stable_point(self, points: np.ndarray, stability: _Stability) -> str | None:
        """Describe the first of the points that is a stable fixed point which the network could get to, if any is."""
        is_fixed = stability.at_rest.all(axis=1)
        # Nothing holds a species at counts where no reaction changes it, and so nothing leads there either.
        is_held = stability.extinct | (stability.turnover > 0)
        is_held_outside = self._is_outside(np.where(is_held, points, self.least_seen))
        for index in np.flatnonzero(is_fixed & stability.is_stable & is_held_outside):
            if self._can_be_entered(points[index], stability.extinct[index]):
                return f"around {self.program.describe(np.rint(points[index]))}"
        return None

    def _explosion(self, points: np.ndarray, drift: np.ndarray, stability: _Stability) -> str | None:
        """Describe a species that grows without bound at one of the points, if any does."""
        grows = drift > 0
        none_falls = (stability.at_rest | grows).all(axis=1)
        explodes = (points > UNBOUNDED) & grows & none_falls[:, None]
        if not explodes.any():
            return None
        return f"in which {self.program.species[explodes.any(axis=0).argmax()]} grows without bound"

    def _rates(self, counts: np.ndarray) -> np.ndarray:
        """Return the rates over (point, reaction), with 0 wherever a reactant is missing."""
        return np.where(self.program.lacks_reactants(counts), 0.0, self.program.values(self.program.rates, counts))

    def _can_pass(self, limits: np.ndarray, direction: int) -> np.ndarray:
        """Mark the species that a reaction can take past their limit, upwards (`direction` 1) or downwards (-1).

        A gene that is on, for instance, cannot be turned on again.
        """
        can_pass = np.zeros(limits.size, bool)
        for species, limit in enumerate(limits):
            counts = self.visited.copy()
            counts[:, species] = limit
            goes_that_way = self.changes[:, species] * direction > 0
            can_pass[species] = (self._rates(counts)[:, goes_that_way] > 0).any()
        return can_pass

    def _seeds(self) -> np.ndarray:
        """Return points on all scales, made by firing reactions forwards and backwards to keep conserved totals."""
        generator = np.random.default_rng(0)
        points = self.visited[generator.integers(len(self.visited), size=SEEDS)]
        for _ in range(2 * points.shape[1]):
            signs = generator.choice([-1, 1], (SEEDS, 1))
            directions = signs * self.changes[generator.integers(len(self.changes), size=SEEDS)]
            room = np.where(directions > 0, self.ceiling - points, points - self.floor) / np.abs(directions)
            most_firings = np.where(directions == 0, np.inf, room).min(axis=1)
            firings = np.minimum(LONGEST_STRIDE ** generator.random(SEEDS), most_firings)
            points = points + np.floor(firings)[:, None] * directions
        return points

    def _is_outside(self, points: np.ndarray) -> np.ndarray:
        """Mark the points at which some species is a molecule or more outside its visited range."""
        return ((points < self.least_seen - 0.99) | (points > self.most_seen + 0.99)).any(axis=1)

    def _field_at(self, points: np.ndarray) -> _VectorField:
        """Evaluate the rate equations at the points.

        A rate is defined for whole counts alone, so it is interpolated between the corners of the cube around a point.
        """
        species = points.shape[1]
        lower = np.floor(points).clip(self.floor, np.maximum(self.ceiling - 1, self.floor))
        fractions = (points - lower).clip(0, 1)
        # Past 2**40, the difference that one molecule makes would be lost in rounding.
        spacing = np.where(lower > 2.0**40, lower * 2.0**-30, 1.0)
        spacing = np.where(self.ceiling > self.floor, spacing, 0.0)
        counts = lower[:, None] + self.corners * spacing[:, None]

        # The axes are p for the point, c for the corner, and r for the reaction.
        rates = self._rates(counts.reshape(-1, species)).reshape(len(points), len(self.corners), len(self.changes))
        factors = np.where(self.corners, fractions[:, None], 1 - fractions[:, None])
        mean_rates = np.einsum("pc,pcr->pr", factors.prod(axis=2), rates)
        jacobian = np.empty((len(points), species, species))
        for index in range(species):
            slopes = np.delete(factors, index, axis=2).prod(axis=2) * (2 * self.corners[:, index] - 1)
            change = np.einsum("pc,pcr->pr", slopes, rates) @ self.changes
            jacobian[:, :, index] = change / np.maximum(spacing[:, [index]], 1)
        return _VectorField(
            drift=mean_rates @ self.changes,
            production=mean_rates @ np.maximum(self.changes, 0),
            jacobian=jacobian,
            is_sound=(mean_rates >= 0).all(axis=1) & (np.abs(rates) < 1e150).all(axis=(1, 2)),
        )

    def _stepped(self, points: np.ndarray, drift: np.ndarray, jacobian: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """Move the points by an implicit Euler step that changes no count by much more than itself.

        Near a fixed point this is a step of Newton's method. Points that overflow are dropped.
        """
        inverse_time_step = (np.abs(drift) / (points + 1)).max(axis=1, initial=0.0) + 2 * growth
        matrices = inverse_time_step[:, None, None] * np.eye(points.shape[1]) - jacobian
        try:
            steps = np.linalg.solve(matrices, drift[..., None])[..., 0]
        except np.linalg.LinAlgError:
            steps = (np.linalg.pinv(matrices) @ drift[..., None])[..., 0]
        steps = (points + steps).clip(self.floor, self.ceiling) - points
        moved = points + steps @ self.projector
        is_finite = np.isfinite(moved).all(axis=1)
        return np.where(np.abs(moved) < 1e-9, 0.0, moved)[is_finite]

    def _can_be_entered(self, point: np.ndarray, extinct: np.ndarray) -> bool:
        """Return whether each species that is `extinct` at a point can die out: a reaction must take its last ones."""
        for species in np.flatnonzero(extinct & (self.least_seen > 0)):
            counts = np.vstack([np.ceil(point), self.visited])
            rates_of_last_loss = []
            for reaction in np.flatnonzero(self.changes[:, species] < 0):
                counts[:, species] = -self.changes[reaction, species]
                rates_of_last_loss.append(self._rates(counts)[:, reaction].max())
            if not max(rates_of_last_loss, default=0.0) > 0:
                return False
        return True
