"""A pytest plugin for --require-gpu. It writes each test's result as JSON, and prints one row for each test file."""

import json
from collections import Counter, defaultdict

import pytest

OUTCOMES = "passed", "skipped", "failed"  # by severity: a test has the most severe outcome of its phases


class GpuReport:
    def __init__(self, json_path):
        self.json_path = json_path
        self.results = defaultdict(lambda: {"outcome": "passed", "seconds": 0.0, "details": ""})

    def pytest_runtest_logreport(self, report):
        result = self.results[report.nodeid]
        result["outcome"] = max(result["outcome"], report.outcome, key=OUTCOMES.index)
        result["seconds"] += report.duration
        result["details"] += report.longreprtext

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_terminal_summary(self, terminalreporter):
        yield
        self.json_path.write_text(json.dumps(self.results, indent=1))
        totals = defaultdict(Counter)
        for node_id, result in sorted(self.results.items()):
            totals[node_id.partition("::")[0]].update({result["outcome"]: 1, "seconds": result["seconds"]})
        columns = (*OUTCOMES, "seconds")
        terminalreporter.section(f"GPU tests; full results are in {self.json_path}")
        terminalreporter.line(" " * 45 + "".join(f"{column:>9}" for column in columns))
        for path, total in totals.items():
            terminalreporter.line(f"{path:45}" + "".join(f"{total[column]:9.0f}" for column in columns))
