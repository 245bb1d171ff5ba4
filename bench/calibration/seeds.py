"""One trial for each of many seeds, on all cores."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from gpuswitch.support.cores import usable_cores


def over_seeds(trial: Callable[..., Any], seeds: int, *arguments: Any) -> np.ndarray:
    """trial(*arguments, seed) for the seeds from 0 on, along the first axis."""
    one = partial(trial, *arguments)
    if usable_cores() == 1:
        return np.array(list(map(one, range(seeds))))
    with ProcessPoolExecutor(usable_cores()) as pool:
        return np.array(list(pool.map(one, range(seeds), chunksize=10)))
