"""The benchmark's tables, in Markdown."""

from collections.abc import Iterator
from itertools import compress

from bench.features.runner import Measurements
from bench.reporting import print_table

type Row = list[str]

# The reference kernel that does the same work as each workload.
REFERENCE_KERNELS = {
    "Fig. 1b": "Fig. 3, lean table with hardware log",
    "Fig. 3": "Fig. 3, lean table with hardware log",
    "Vilar": "Vilar, hand-written float32",
    "ring of 34": "ring of 34, hand-written bit masks",
}


def format_rate(rate: float | None) -> str:
    return "" if rate is None else f"{rate:.2e}".replace("e+0", "e").replace("e+", "e")


def format_seconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds:.3g}"


def get_value(result: Measurements, *keys: str) -> float | None:
    """Return `result[keys[0]][keys[1]]...`, or None if that was not measured."""
    for key in keys[:-1]:
        result = result.get(key, {})
    return result.get(keys[-1])


def format_ratio(numerator: float | None, denominator: float | None) -> str:
    return f"{numerator / denominator:.3g}" if numerator and denominator else ""


def list_throughput_rows(results: Measurements) -> Iterator[Row]:
    reference_rates = results.get("ceilings", {}).get("reference kernels", {}).get("rates", {})
    for name, result in results.get("sampling", {}).items():
        kernel_rate = get_value(result, "kernel", "rate")
        call_rate = get_value(result, "large", "cuda", "rate")
        cpu_rate = get_value(result, "medium", "cpu", "rate")
        peer_rates = [
            max(peer["rates"].values()) for peer in results.get("peers", {}).values() if peer["model"] == name
        ]
        yield [
            name,
            *map(format_rate, (kernel_rate, call_rate, cpu_rate, get_value(result, "kernel", "single_thread_rate"))),
            format_ratio(call_rate, cpu_rate),
            format_ratio(kernel_rate, reference_rates.get(REFERENCE_KERNELS.get(name))),
            format_ratio(call_rate, max(peer_rates, default=None)),
        ]


def list_latency_rows(results: Measurements) -> Iterator[Row]:
    for name, result in results.get("sampling", {}).items():
        row, ratios = [name], []
        for size in ("small", "medium", "large"):
            calls = {backend: result[size][backend] for backend in ("cuda", "cpu") if backend in result.get(size, {})}
            auto = get_value(result, size, "auto")
            marks = {backend: "*" * (backend == auto) for backend in calls}
            row.append(" / ".join(format_seconds(call["seconds"]) + marks[backend] for backend, call in calls.items()))
            ratios += [
                call["sampling_seconds"] / call["estimated_seconds"]
                for call in calls.values()
                if max(call["sampling_seconds"], call["estimated_seconds"]) > 1  # no shorter time is announced
            ]
        yield [*row, ", ".join(f"{ratio:.2f}" for ratio in ratios)]


def list_reference_rows(results: Measurements) -> Iterator[Row]:
    for result in results.get("ceilings", {}).values():
        yield from ([name, format_rate(rate)] for name, rate in result["rates"].items())
    for name, result in results.get("peers", {}).items():
        fastest = max(result["rates"], key=result["rates"].get)
        for setting in dict.fromkeys([next(iter(result["rates"])), fastest]):
            yield [f"{name}: {setting}", format_rate(result["rates"][setting])]


def list_python_rows(results: Measurements) -> Iterator[Row]:
    for name, result in results.get("python", {}).items():
        utilization = get_value(result, "cuda", "gpu_utilization")
        yield [
            name,
            *(format_seconds(get_value(result, backend, "seconds")) for backend in ("cuda", "cpu", "auto")),
            format_rate(get_value(result, "cuda", "rate")),
            "" if utilization is None else f"{utilization:.0%}",
        ]


def list_command_rows(results: Measurements) -> Iterator[Row]:
    for command, result in results.get("commands", {}).items():
        yield [command, format_seconds(result["seconds"]), result["backend"] or ""]


TABLES = (
    (
        "Events per second, and their ratios",
        ["", "kernel", "GPU call", "CPU call", "one thread", "GPU / CPU", "kernel / reference", "call / best peer"],
        list_throughput_rows,
    ),
    (
        "Seconds for a call on the GPU / the CPU; * marks the choice of auto",
        ["", "small", "medium", "large", "actual / announced"],
        list_latency_rows,
    ),
    ("Reference kernels and peers", ["", "events per second"], list_reference_rows),
    ("Seconds from Python", ["", "cuda", "cpu", "auto", "GPU events per second", "GPU busy"], list_python_rows),
    ("Seconds from the command line", ["", "seconds", "backend"], list_command_rows),
)


def print_report(host: Measurements, results: Measurements) -> None:
    print("\n" + "; ".join(f"{name}: {value}" for name, value in host.items()))
    successes = {
        group: {name: result for name, result in cases.items() if "error" not in result}
        for group, cases in results.items()
    }
    for title, header, list_rows in TABLES:
        if rows := list(list_rows(successes)):
            measured = [any(column) for column in zip(*rows, strict=True)]
            print_table(title, list(compress(header, measured)), (list(compress(row, measured)) for row in rows))
