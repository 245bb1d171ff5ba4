"""Choosing where the diagram of a scheme puts its boxes and its labels. schemes.py calls this, and draws them.

Lengths are in units of a usual arrow. Throughout, `places` is an array over (box, x and y), and `pairs` is an array
over (pair, its two boxes) of the boxes that an arrow joins in either direction. `hops` is over (box, box), and counts
the arrows on the shortest way from one to the other.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import shortest_path

RANDOM_STARTS = 16  # of the relaxation
RELAXATION_ROUNDS = 150
GRID_SEARCH_STEPS = 5000
CLEARANCE = 0.25  # between a box and an arrow that passes it
UNCONNECTED_DISTANCE = 2.0  # between boxes that no path of arrows joins
LABEL_SHARES = np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.27, 0.73])  # of the way along an arrow, the best first


def places_of(size: int, pairs: np.ndarray) -> np.ndarray:
    """Return the places of `size` boxes: on a square grid if they fit one, and otherwise with few crossing arrows.

    The diagram is centred on the origin and turned to be low, with the first box towards the top left.
    """
    joined = np.zeros((size, size))
    joined[pairs[:, 0], pairs[:, 1]] = 1
    hops = shortest_path(joined, directed=False, unweighted=True)
    wanted_distances = np.where(np.isfinite(hops), hops, UNCONNECTED_DISTANCE)

    on_grid = list(_grid_layouts(hops))
    if on_grid:
        best = min(on_grid, key=lambda places: _stress(places, wanted_distances))
    else:
        best = min(_free_layouts(wanted_distances), key=lambda places: _flaws(places, pairs))
    return _turned_level(best, pairs)


def _grid_layouts(hops: np.ndarray) -> Iterator[np.ndarray]:
    """Yield layouts in which every arrow is one step of a square grid, as linear and two-row schemes are usually drawn.

    This is a depth-first search that adds one box at a time, and gives up after GRID_SEARCH_STEPS. Points are complex
    numbers, x + iy.
    """
    order = np.argsort(hops[0], kind="stable")  # outwards from the first box
    joined = hops[np.ix_(order, order)] == 1
    stack = [[0j]]  # each entry has the points of the first few boxes in that order
    for _ in range(GRID_SEARCH_STEPS):
        if not stack:
            return
        points = stack.pop()
        if len(points) == len(order):
            yield _as_places(np.array(points)[np.argsort(order)])
            continue
        next_box = len(points)
        neighbours = [point for box, point in enumerate(points) if joined[next_box, box]]
        if neighbours:
            stack += [[*points, point] for point in _free_grid_points(points, neighbours)]


def _free_grid_points(taken: list[complex], neighbours: list[complex]) -> list[complex]:
    """Return the free grid points that are one step from all `neighbours`.

    The farthest from the middle of those `taken` comes last, so that the search tries it first.
    """
    free = {neighbours[0] + step for step in (1, -1, 1j, -1j)} - set(taken)
    fitting = [point for point in free if all(abs(point - neighbour) == 1 for neighbour in neighbours)]
    middle = sum(taken) / len(taken)
    return sorted(fitting, key=lambda point: (abs(point - middle), point.real, point.imag))


def _free_layouts(wanted_distances: np.ndarray) -> list[np.ndarray]:
    """Return layouts relaxed from a circle and from random starts, the least stressed first, and last a bare circle."""
    size = len(wanted_distances)
    angles = 2 * np.pi * np.arange(size) / size
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) / (2 * np.sin(np.pi / size))  # neighbours are 1 apart
    random_starts = np.random.default_rng(0).normal(size=(RANDOM_STARTS, size, 2))
    relaxed = [_relaxed(start, wanted_distances) for start in (circle, *random_starts)]
    relaxed.sort(key=lambda places: _stress(places, wanted_distances))
    return [*(_spread_out(places) for places in relaxed), circle]


def _relaxed(places: np.ndarray, wanted_distances: np.ndarray) -> np.ndarray:
    """Move the boxes by stress majorisation, so that their distances on the page approach the wanted ones."""
    weights = np.divide(1, wanted_distances**2, out=np.zeros_like(wanted_distances), where=wanted_distances > 0)
    inverse = np.linalg.pinv(_laplacian(weights), hermitian=True, rcond=1e-10)
    for _ in range(RELAXATION_ROUNDS):
        pulls = weights * wanted_distances / np.maximum(_distances_between(places), 1e-9)
        places = inverse @ _laplacian(pulls) @ places
    return places


def _laplacian(weights: np.ndarray) -> np.ndarray:
    """Return the Laplacian matrix of a graph whose edges have these weights, over (box, box)."""
    return np.diag(weights.sum(axis=1)) - weights


def _stress(places: np.ndarray, wanted_distances: np.ndarray) -> float:
    """Return the sum of the squared relative errors of all distances, rounded so that equally good layouts tie."""
    errors = (_distances_between(places) - wanted_distances) / np.maximum(wanted_distances, 1)
    return round(float((errors**2).sum()), 4)


def _spread_out(places: np.ndarray) -> np.ndarray:
    """Scale a layout so that its closest two boxes are 1 apart, but enlarge it no more than 2.5 times."""
    closest = _distances_between(places)[np.triu_indices(len(places), 1)].min()
    return places / max(closest, 0.4)


def _flaws(places: np.ndarray, pairs: np.ndarray) -> float:
    """Return a layout's penalty: 1 for each crossing of two arrows, and 10 for each arrow that runs through a box."""
    starts, ends = places[pairs.T]
    # Two arrows cross if each has its ends on opposite sides of the other's line.
    straddles = _sides(starts, starts, ends) * _sides(ends, starts, ends) < -1e-9
    crossings = (straddles & straddles.T).sum() / 2

    boxes = np.arange(len(places))
    is_own_arrow = (boxes[:, None, None] == pairs).any(axis=-1)  # over (box, pair)
    is_too_close = distances_to(places, starts, ends) < CLEARANCE
    return crossings + 10 * (is_too_close & ~is_own_arrow).sum()


def _sides(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return cross products over (point, line): positive where the point lies left of the line from start to end."""
    along = ends - starts
    offsets = points[:, None] - starts
    return along[:, 0] * offsets[..., 1] - along[:, 1] * offsets[..., 0]


def _turned_level(places: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Turn a layout so that one arrow is level, choosing the arrow that leaves the diagram lowest.

    It is then centred, and mirrored where that brings the first box towards the top left.
    """
    points = places @ [1, 1j]  # as complex numbers
    turned = [points * np.exp(-1j * np.angle(points[end] - points[start])) for start, end in pairs]
    places = _as_places(min(turned, key=lambda each: round(np.ptp(each.imag), 3)))
    places -= (places.min(axis=0) + places.max(axis=0)) / 2
    first_x, first_y = places[0]
    if first_x > 0:
        places[:, 0] *= -1
    if first_y < 0:
        places[:, 1] *= -1
    return places


def label_shares(places: np.ndarray, pairs: np.ndarray) -> list[float]:
    """Return how far along each pair's arrows their labels go: halfway, unless other arrows or labels are there."""
    shares = []
    labels_so_far = np.empty((0, 2))
    for index, (start, end) in enumerate(places[pairs]):
        candidates = start + LABEL_SHARES[:, None] * (end - start)
        other_starts, other_ends = places[np.delete(pairs, index, axis=0).T]
        # Room beyond `initial` is no better, so that the middle wins wherever it has enough.
        to_arrows = distances_to(candidates, other_starts, other_ends).min(axis=1, initial=0.3)
        to_labels = np.linalg.norm(candidates[:, None] - labels_so_far, axis=-1).min(axis=1, initial=1)
        room = np.minimum(to_arrows, to_labels / 2)
        best = room.round(3).argmax()
        shares.append(float(LABEL_SHARES[best]))
        labels_so_far = np.vstack([labels_so_far, candidates[best]])
    return shares


def distances_to(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the distance from each point to each line segment, over (point, segment)."""
    along = ends - starts
    offsets = points[:, None] - starts
    nearest_shares = ((offsets * along).sum(axis=-1) / (along**2).sum(axis=-1)).clip(0, 1)
    return np.linalg.norm(offsets - nearest_shares[..., None] * along, axis=-1)


def _distances_between(places: np.ndarray) -> np.ndarray:
    """Return the distances on the page, over (box, box)."""
    return np.linalg.norm(places[:, None] - places, axis=-1)


def _as_places(points: np.ndarray) -> np.ndarray:
    """Turn complex numbers x + iy into an array over (box, x and y)."""
    return np.column_stack([points.real, points.imag])
