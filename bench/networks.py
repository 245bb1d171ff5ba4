"""The direct kernel against the exact distribution, at sizes that are too long for the tests."""

import sys

import click

import gpuswitch as gs
from bench.reporting import print_table
from tests.models.examples import fig3_network


@click.command(help=__doc__)
@click.option("--scale", default=1.0, show_default=True, help="Multiply the samples by this.")
@click.option("--threads", type=int)
def main(scale: float, threads: int | None) -> None:
    far, fig3, ring = fig3_network(y_start=40), gs.preset("fig3"), gs.preset("ring", protomers=4)
    cases = [
        ("Fig. 3 as a network, from Y = 40", far, fig3, 1e9, None),
        ("a ring of 4", ring, ring, 1e7, None),
        ("Fig. 3 with too short a warm-up, which must fail", far, fig3, 1e8, 1000),
    ]
    rows, as_due = [], True
    for name, network, law, samples, warmup in cases:
        run = gs.sample(network, samples * scale, seed=1, threads=threads, kernel="direct", warmup=warmup)
        found = gs.verify(run, law)
        as_due &= found.passed if warmup is None else not found.findings["start-up"]
        rows.append([name, f"{run.attrs['samples']:.3g}", run.attrs["warmup"], found.verdict])
    print_table("The direct kernel against the exact distribution", ["network", "samples", "warm-up", "verdict"], rows)
    sys.exit(not as_due)


if __name__ == "__main__":
    main()
