"""Time every feature from Python and from the command line, with the GPU reference kernels and peers.

Cases that need a GPU are skipped without one. The exit status is 1 if a case fails or times out.
"""

import json
import re
import sys
import time
from pathlib import Path

import click

from bench.features import calls, ceilings, commands, peers, sampling
from bench.features.report import print_report
from bench.features.runner import CaseRunner, get_host_metadata


@click.command(help=__doc__)
@click.option("--out", default="features.json", show_default=True, type=Path, help="The JSON file of all results.")
@click.option("--only", default="", metavar="REGEX", help="Run only the cases whose group/name matches.")
@click.option("--scale", default=1.0, show_default=True, help="Multiply the sizes of sampled inputs by this.")
@click.option("--timeout", default=60.0, show_default=True, help="The timeout of each case, in seconds.")
def main(out: Path, only: str, scale: float, timeout: float) -> None:
    start_time = time.perf_counter()
    results: dict[str, dict] = {}
    with CaseRunner(timeout) as runner:
        host = runner.call(get_host_metadata)
        for module in (sampling, ceilings, peers, calls, commands):
            for case in module.list_cases(scale, has_gpu=host["gpu"] is not None):
                if not re.search(only, f"{case.group}/{case.name}"):
                    continue
                result = runner.run(case)
                results.setdefault(case.group, {})[case.name] = result
                print(f"{case.group}/{case.name}: {result['case_seconds']:.1f} s", file=sys.stderr, flush=True)
                out.write_text(json.dumps({"host": host, "scale": scale, "results": results}, indent=1))
    print_report(host, results)
    errors = [
        (name, result["error"]) for group in results.values() for name, result in group.items() if "error" in result
    ]
    for name, error in errors:
        print(f"\nFAILED {name}: {error}")
    print(f"\n{len(errors)} cases failed; {time.perf_counter() - start_time:.0f} s in total; results are in {out}")
    sys.exit(bool(errors))


if __name__ == "__main__":
    main()
