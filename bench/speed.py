"""gpuswitch beside its peers. Each contender's answer is checked, and then all are timed in turn."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy import stats

from bench.contenders import CONTENDERS, ONE_CORE, RELEASE_FOLDER, TWO_CORES
from bench.speed_report import TWO_PROCESSES, Rates, draw_chart, print_tables
from bench.works import COURSES, RING, WORKS, task_and_answers
from gpuswitch.sampler.cpu.simd import AVX512

CHECK_RUNS, FALSE_ALARM = 12, 1e-3  # of all the checks together
WRONG_BY = 1.5


class Server:
    """A process of its own gives a contender its own memory and compiler settings."""

    def __init__(self, name: str) -> None:
        command, environment = [sys.executable, "-m", "bench.contenders", name], dict(CONTENDERS[name].environment)
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | environment
        )

    def ask(self, work: str, events: float, seed: int, brief: bool = False) -> Any:
        assert self.process.stdin and self.process.stdout
        task = task_and_answers(work, brief)[0]._replace(events=events, seed=seed)
        self.process.stdin.write(json.dumps(task).encode() + b"\n")
        self.process.stdin.flush()
        self.last = json.loads(self.process.stdout.readline())
        return self.last


def is_available(need: str) -> bool:
    return AVX512 if need == "avx512" else RELEASE_FOLDER in os.environ if need == "release" else bool(find_spec(need))


def is_right(estimates: list[dict[str, float]], answers: dict[str, float]) -> bool:
    p_values = [stats.ttest_1samp([each[name] for each in estimates], answers[name]).pvalue for name in estimates[0]]
    return all(p > FALSE_ALARM / (2 * len(WORKS) * len(CONTENDERS)) for p in p_values)


def checked_rate(name: str, server: Server, work: str) -> float:
    events, answers = 2e6 if work == RING else 1e6, task_and_answers(work, work in COURSES)[1]
    estimates = [server.ask(work, events, seed, work in COURSES)["estimates"] for seed in range(CHECK_RUNS)]
    if not is_right(estimates, answers):
        raise click.ClickException(f"{name} gives a wrong answer for {work}")
    if is_right(estimates, {key: WRONG_BY * value for key, value in answers.items()}):
        raise click.ClickException(f"the check of {name} on {work} is too weak to tell a wrong answer")
    return server.ask(work, server.last["rate"] / 2, seed=0)["rate"]


def timed(servers: dict[str, Server], works: list[str], rounds: int, seconds: float) -> Rates:
    """Every round goes through all the works, so that ratios between works share the machine's mood too."""
    pairs = [(name, work) for work in works for name in servers if work in CONTENDERS[name].works]
    events = {(name, work): seconds * checked_rate(name, servers[name], work) for name, work in pairs}
    twin, rates = Server(ONE_CORE), {pair: np.empty(rounds) for pair in pairs}
    for work in works:
        twin.ask(work, 1e5, seed=0)
        rates[TWO_PROCESSES, work], events[TWO_CORES, work] = np.empty(rounds), 2 * events[ONE_CORE, work]
    for turn in range(rounds):
        for name, work in pairs:
            rates[name, work][turn] = servers[name].ask(work, events[name, work], turn)["rate"]
            if name == TWO_CORES:  # two processes share nothing but the machine: the best that a second core gives
                with ThreadPoolExecutor() as pool:
                    both = [pool.submit(s.ask, work, events[ONE_CORE, work], turn) for s in (servers[ONE_CORE], twin)]
                rates[TWO_PROCESSES, work][turn] = sum(each.result()["rate"] for each in both)
    twin.process.communicate()
    return rates


@click.command(help=__doc__)
@click.option("--rounds", default=9)
@click.option("--seconds", default=1.0, help="For each contender and work in each round.")
@click.option("--work", "works", multiple=True, type=click.Choice(WORKS), default=WORKS)
@click.option(
    "--only", default="", metavar="TEXT", help="Only one core of ours, and contenders with this in their name."
)
@click.option("--release", metavar="COMMIT", help="Also time gpuswitch as it was at this commit.")
@click.option("--chart", default="speed.png", type=Path)
def main(rounds: int, seconds: float, works: tuple[str, ...], only: str, release: str | None, chart: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if release:
            archive = subprocess.run(["git", "archive", release], check=True, stdout=subprocess.PIPE).stdout
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            os.environ[RELEASE_FOLDER] = folder
        wanted = {name: each for name, each in CONTENDERS.items() if set(works) & set(each.works)}
        wanted = {name: each for name, each in wanted.items() if only in name or name == ONE_CORE}
        servers = {name: Server(name) for name, each in wanted.items() if all(map(is_available, each.needs))}
        rates = timed(servers, list(works), rounds, seconds)
        for server in servers.values():
            server.process.communicate()
    print_tables(rates, {name: server.last["megabytes"] for name, server in servers.items()})
    print("\nNot here:", "; ".join(name for name in wanted if name not in servers) or "none")
    draw_chart(rates, chart)


if __name__ == "__main__":
    main()
