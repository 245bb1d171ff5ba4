"""Random networks against a dense solve that shares no code with gpuswitch: the long version of the test."""

import os
import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads; the networks run in parallel themselves

import click

from bench.reporting import print_table
from tests.differential.judging import OUTCOMES, RIGHT, WRONG, verdicts_on
from tests.differential.passage_networks import judge_first_passage
from tests.differential.rare_networks import judge_rare_network

# Each gives a random network's description, and a verdict by method.
JUDGES = {"dwells": verdicts_on, "rare": judge_rare_network, "passage": judge_first_passage}


@click.command(help=__doc__)
@click.argument("family", type=click.Choice(JUDGES), default="dwells")
@click.option("--networks", default=2000, show_default=True)
@click.option("--first", default=0, show_default=True, help="The seed of the first network.")
@click.option("--processes", default=2, show_default=True)
@click.option("--causes", is_flag=True, help="Also count the warnings and refusals by how they begin.")
def main(family: str, networks: int, first: int, processes: int, causes: bool) -> None:
    outcomes: Counter[tuple[str, str]] = Counter()
    messages: Counter[tuple[str, str, str]] = Counter()
    seeds = range(first, first + networks)
    with ProcessPoolExecutor(processes) as pool:
        for seed, (description, verdicts) in zip(seeds, pool.map(JUDGES[family], seeds), strict=True):
            for way, (outcome, detail) in verdicts.items():
                outcomes[way, outcome] += 1
                if outcome == WRONG:
                    print(f"seed {seed} ({description}), {way}: {detail}", flush=True)
                elif outcome != RIGHT:
                    messages[way, outcome, re.split(r"\d|[A-Z] =", detail)[0][:70]] += 1
            if (seed - first + 1) % 100 == 0:
                print(f"{seed - first + 1} of {networks} networks", file=sys.stderr, flush=True)
    ways = dict.fromkeys(way for way, _ in outcomes)
    print_table(
        f"{networks:,} random networks",
        ["way", *OUTCOMES],
        [[way, *(outcomes[way, outcome] for outcome in OUTCOMES)] for way in ways],
    )
    if causes:
        print_table(
            "Causes", ["way", "outcome", "message", "networks"], [[*key, messages[key]] for key in sorted(messages)]
        )
    sys.exit(1 if any(outcomes[way, WRONG] for way in ways) else 0)


if __name__ == "__main__":
    main()
