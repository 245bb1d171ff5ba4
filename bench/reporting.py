"""What every benchmark prints: the hardware, and tables in Markdown."""

from collections.abc import Iterable, Sequence
from itertools import chain

from gpuswitch.support.cores import usable_cores


def hardware() -> str:
    from gpuswitch.sampler.cpu.worker import processor_name  # late: numba would swell a caller

    return f"{processor_name()}, {usable_cores()} cores"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for cells in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
