"""Peak memory and store size against the samples of a run and the points of a sweep."""

import json
import tempfile
from pathlib import Path

import click

from bench.commands import run
from bench.reporting import hardware, print_table


@click.command(help=__doc__)
@click.option("--out", help="Keep the stores and pictures in this folder.")
def main(out: str | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = out or scratch, []
        run("run fig3 --samples 1e4 --quiet", scratch)  # fills numba's cache
        for samples in ("1e9", "1e10", "1e11"):
            done = run(f"run fig3 --samples {samples} --seed 1 --out {samples}.zarr --json --quiet", folder)
            facts, files = json.loads(done.output), Path(folder, f"{samples}.zarr").rglob("*")
            size = sum(path.stat().st_size for path in files if path.is_file())
            costs = [f"{done.seconds:.1f} s", f"{facts['events_per_second']:.2e}", f"{done.megabytes:.0f} MB"]
            rows.append([samples, *costs, f"{size / 1e3:.0f} kB", f"{facts['verify']['p_value']:.2f}"])
        header = ["samples", "in all", "events per second", "peak memory", "store", "p of verify"]
        print_table(f"gpuswitch run fig3; {hardware()}", header, rows)
        rows = []
        for side in (10, 30):
            grid = f"--over tau=20:200:{side} --over y0=5:20:{side}"
            done = run(f"sweep fig1b {grid} --samples 1e7 --seed 1 --json --quiet", scratch)
            rate = json.loads(done.output)["events"] / done.seconds
            rows.append([side**2, f"{done.seconds:.1f} s", f"{rate:.2e}", f"{done.megabytes:.0f} MB"])
        header = ["points", "in all", "events per second, all included", "peak memory"]
        print_table("gpuswitch sweep fig1b, 1e7 samples a point", header, rows)


if __name__ == "__main__":
    main()
