"""The one loop of the plain sampler: Gillespie steps for some trajectories, each in its turn.

A *lane* is a record that holds one trajectory, and takes the next when that has finished. A trajectory goes through a
fixed number of *stages*: its dwells, or an ensemble's intervals. A *block* of random numbers serves two events.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuswitch.sampler.keys import FOR_EVENTS
from gpuswitch.sampler.plain.random_numbers import Event, philox
from gpuswitch.support.jit import compiled_loop, inlined

# sampler/paused.py explains the fields, but for `index`, which is the lane's own number. Without stages it is idle.
LANE = np.dtype(
    [(name, np.int64) for name in ("index", "trajectory", "blocks", "watched", "stages_left", "row")]
    + [("time", np.float32), ("carry", np.float32)],
    align=True,
)
type Lane = Any  # one record of that type, whose fields numpy does not tell a type checker
# The entries of a queue: the next trajectory that no lane has had, the one after the last, and the stages of each.
NEXT, END, STAGES = range(3)


class Jump(NamedTuple):
    """What an event has done. The time before it is `wait * scale`, in the kernels' unit."""

    wait: np.float32  # -log2(u)
    scale: np.float32  # ln 2 over the total rate
    switches: bool  # whether it has ended a dwell


class Step(Protocol):
    """What a kernel adds to the loop."""

    def resume(self, lane: Lane, keys: np.ndarray) -> None:
        """Get ready for this lane's events. If it has drawn no block yet, give it its first configuration."""

    def jump(self, lane: Lane, event: Event) -> Jump:
        """Move the lane to its next configuration."""


class Observer(Protocol):
    """What is kept of the events."""

    def take(self, step: Step, lane: Lane, event: Event) -> None:
        """Take one event by the step, and lower the lane's `stages_left` if that ends a stage."""


@compiled_loop
def advance(step: Step, observer: Observer, keys: np.ndarray, lanes: np.ndarray, queue: np.ndarray, blocks: int) -> int:
    """Let each lane draw so many blocks, and return the events of the trajectories that have finished meanwhile."""
    events = 0
    for index in range(len(lanes)):
        lane = lanes[index]
        blocks_left = blocks
        while lane["stages_left"] > 0:
            step.resume(lane, keys)
            unused_events = 0
            while blocks_left > 0 and lane["stages_left"] > 0:
                unused_events = take_block(step, observer, keys, lane)
                blocks_left -= 1
            if lane["stages_left"] > 0:
                break
            events += 2 * lane["blocks"] - unused_events
            _fetch_trajectory(lane, queue)
    return events


@inlined
def take_block(step: Step, observer: Observer, keys: np.ndarray, lane: Lane) -> int:
    """Take the two events of a lane's next block. Return 1 if the trajectory has ended with the first, and else 0."""
    trajectory = lane["trajectory"]
    block = lane["blocks"]
    lane["blocks"] += 1
    a, b, c, d = philox(keys, trajectory, block, FOR_EVENTS)
    for half in range(2):
        if lane["stages_left"] == 0:
            return 1
        time_word, choice_word = (a, b) if half == 0 else (c, d)
        observer.take(step, lane, Event(time_word, choice_word, keys, trajectory, block, half))
    return 0


@inlined
def _fetch_trajectory(lane: Lane, queue: np.ndarray) -> None:
    """Give a lane the queue's next trajectory, if there is one. The last stage has left its clock at zero."""
    if queue[NEXT] != queue[END]:
        lane["trajectory"] = queue[NEXT]
        lane["stages_left"] = queue[STAGES]
        lane["blocks"] = 0
        queue[NEXT] += 1
