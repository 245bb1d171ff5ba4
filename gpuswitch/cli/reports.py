"""What the commands print about models and results: aligned rows for people, or with --json the facts as JSON.

A *cycle* is one dwell in each state, and a run's samples are cycles. An *event* is one Gillespie step.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import click
import xarray as xr

from gpuswitch.models.annotations import Annotations
from gpuswitch.models.keywords import stored_model
from gpuswitch.models.switch import Switch
from gpuswitch.results.contents import facts_of
from gpuswitch.runs.dataset import model_of, states_of
from gpuswitch.solver.law import ExactLaw
from gpuswitch.support import wording
from gpuswitch.support.types import Json
from gpuswitch.support.wording import aligned, count, duration, scientific, several, with_error

UNFINISHED = "UNFINISHED: continue it with `gpuswitch resume`"
SHOWN_SPECIES = 10  # of an ensemble
SHOWN_ROWS = 1500  # of a model


@dataclass
class Report:
    """What a command prints when it is done. People get the text, rows and notes, and --json gets the facts."""

    rows: dict[str, str]  # each row's text, by its heading
    facts: Json
    text: str = ""  # stands above the rows
    notes: Sequence[str] = ()  # stand below them

    @property
    def all_rows(self) -> list[tuple[str, str]]:
        """The heading and text of each row, then of each note, and then of each warning among the facts."""
        notes = [("note", note) for note in self.notes]
        warnings = [("warning", warning) for warning in self.facts.get("warnings") or ()]
        return [*self.rows.items(), *notes, *warnings]

    def __str__(self) -> str:
        parts = [self.text, aligned(self.all_rows)]
        return "\n".join(part for part in parts if part)

    def add(self, name: str, text: str, fact: object) -> None:
        """Add a row of text for people, and under the same name a fact for the JSON."""
        self.rows[name] = text
        self.facts[name] = fact

    def add_file(self, name: str, path: Path | str) -> None:
        """Add the path of something that the command has written."""
        self.add(name, str(path), str(path))

    def print(self, as_json: bool) -> None:
        """Print the report on standard output, for people or as JSON."""
        click.echo(wording.as_json(self.facts) if as_json else str(self))


def model_report(model: Switch) -> Report:
    """Return the report on a model, which has the rows that a notebook would show of it."""
    rows = list(model.summary_rows())
    if len(rows) > SHOWN_ROWS:
        rows = [*rows[:SHOWN_ROWS], ("...", f"and {len(rows) - SHOWN_ROWS:,} more")]
    facts = {"kind": "model", "model": model.to_dict()} | model._annotations.to_attributes()
    return Report(rows={}, facts=facts, text=f"{model}\n\n{aligned(rows)}")


def annotated_model_text(result: xr.Dataset) -> str:
    """Return the reactions and the notes of a result's network, if its reader had anything to note, and else ""."""
    if not Annotations.from_attributes(result.attrs).notes:
        return ""
    return model_report(stored_model(result.attrs["model"], result, result.attrs)).text + "\n"


def stored_report(result: xr.Dataset) -> Report:
    """Return the report on any Dataset that `load` may give."""
    report_makers = {
        "run": _run_report,
        "ensemble": _ensemble_report,
        "sweep": _sweep_report,
        "rates": _rates_report,
        "trace": trace_report,
    }
    kind = result.attrs["kind"]
    if kind not in report_makers:
        return Report({"kind": kind}, facts_of(result))
    report = report_makers[kind](result)
    if not result.attrs.get("finished", True):
        report.rows = {"status": UNFINISHED} | report.rows
    return report


def _samples_so_far(facts: Json) -> str:
    """Return the number of samples as text, such as "1e6", or "1e6 of 1e9" if they are unfinished."""
    if facts["finished"]:
        return count(facts["samples"])
    return f"{count(facts['samples'])} of {count(facts['target_samples'])}"


def _sampling_rows(facts: Json) -> dict[str, str]:
    """Return the rows on how a result was sampled: its events and speed, its backend and its seed."""
    rows = {}
    if facts.get("samples", facts["events"]):
        rows["events"] = f"{scientific(facts['events'])} Gillespie steps"
        if facts["events_per_second"]:
            rows["events"] += f" in {duration(facts['seconds'])}, {scientific(facts['events_per_second'])} per second"
        if facts["backend"]:
            rows["backend"] = f"{facts['backend']}, {facts['device']}"
    rows["seed"] = str(facts["seed"])
    if facts.get("merged_seeds"):
        rows["seed"] += f", merged with {len(facts['merged_seeds'])} more"
    return rows


def _run_report(run: xr.Dataset) -> Report:
    """Return the report on a run: its model, its estimates, and how it was sampled."""
    facts = facts_of(run)
    states = states_of(run)
    rows = {
        "model": str(model_of(run)),
        "samples": f"{_samples_so_far(facts)} cycles, each one dwell in {' and one in '.join(states)}",
    }
    if facts["samples"]:
        rows |= _estimate_rows(facts, states)
    if "warmup" in facts:  # only the direct kernel has a burn-in
        discarded = count(facts["warmup"])
        counted = count(facts["cycles_per_trajectory"])
        rows["kernel"] = f"direct; each trajectory discards {discarded} cycles as burn-in, then counts {counted}"
    return Report(rows | _sampling_rows(facts), facts)


def _estimate_rows(facts: Json, states: Sequence[str]) -> dict[str, str]:
    """Return the rows of a run's mean dwell times, and of the share of time that it spends in each state."""
    if math.isnan(facts["mean_dwell"][states[0]]):
        return {"mean dwells": "WITHHELD; see the warning"}
    rows = {}
    for state in states:
        mean = with_error(facts["mean_dwell"][state], facts["mean_dwell_stderr"][state])
        if state == states[0] and "+/-" in mean:  # the first error says what all of them are
            mean += " (one standard error)"
        rows[f"mean {state} dwell"] = mean
    if "cw_bias" in facts:
        rows["cw bias"] = f"{with_error(facts['cw_bias'], facts['cw_bias_stderr'])}, the share of time spent in cw"
    else:
        for state in states:
            rows[f"share of time in {state}"] = with_error(facts["occupancy"][state], facts["occupancy_stderr"][state])
    return rows


def _rates_report(rates: xr.Dataset) -> Report:
    """Return the report on switching rates: each mean, what it says of the distribution, and how it was found."""
    facts = facts_of(rates)
    states = states_of(rates)
    rows = {"model": str(model_of(rates))}
    what_errors_are = " (one standard error)"
    for state in states:
        rows[f"mean {state} dwell"] = "NOT TO BE TRUSTED; see the warning"
        if facts["trusted"][state]:
            mean = with_error(facts["mean_dwell"][state], facts["mean_dwell_stderr"][state])
            rows[f"mean {state} dwell"] = mean + what_errors_are
            what_errors_are = ""
    for state in filter(facts["trusted"].get, states):
        rows[f"rate out of {state}"] = f"{scientific(facts['rate'][state], 4)}, with the same relative error"
    for state in filter(facts["trusted"].get, states):
        rows[f"dwells in {state}"] = _shape_of_dwells(facts, state)
    for state in filter(facts["coordinate"].get, states):
        levels = several(int(rates["threshold"].sel(state=state).count()), "level")
        rows[f"way out of {state}"] = f"{levels} along {facts['coordinate'][state]}"
    return Report(rows | _sampling_rows(facts), facts)


def _shape_of_dwells(facts: Json, state: str) -> str:
    """Say whether a mean from splitting determines the distribution of a state's dwells."""
    relaxation = f"the state relaxes within about {scientific(facts['relaxation_time'][state], 1)}"
    share = facts["quick_share"][state]
    quick_returns = f"{share:.0%} end soon after they begin" if share >= 0.005 else ""
    if facts["is_exponential"][state]:
        return f"exponential, since {relaxation}" + (f", except that {quick_returns}" if quick_returns else "")
    return f"need not be exponential, since {quick_returns or 'they are not far longer than the relaxation'}"


def _ensemble_report(ensemble: xr.Dataset) -> Report:
    """Return the report on an ensemble, with each species' amount at the last time."""
    times = ensemble["time"].values
    final_amounts = _amounts_at_last_time(ensemble)
    facts = facts_of(ensemble) | {"times": times.tolist(), "at_last_time": final_amounts}
    rows = {
        "model": str(model_of(ensemble)),
        "trajectories": _samples_so_far(facts),
        "times": f"{times.size:,}, from {times[0]:.6g} to {times[-1]:.6g}",
    }
    if facts["samples"]:
        for species, amount in list(final_amounts.items())[:SHOWN_SPECIES]:
            mean = with_error(amount["count_mean"], amount["count_mean_stderr"])
            rows[f"{species} at t = {times[-1]:.6g}"] = f"mean {mean}, sd {amount['count_std']:.4g}"
    if len(final_amounts) > SHOWN_SPECIES:
        rows["..."] = f"and {len(final_amounts) - SHOWN_SPECIES} more species; `gpuswitch export` writes them all"
    return Report(rows | _sampling_rows(facts), facts)


def _amounts_at_last_time(ensemble: xr.Dataset) -> dict[str, Json]:
    """Return, by species, the mean amount at the last time, its standard error and the standard deviation."""
    last = ensemble.isel(time=-1)
    variables = ("count_mean", "count_mean_stderr", "count_std")
    return {
        species: {variable: float(last[variable][index]) for variable in variables}
        for index, species in enumerate(last["species"].values)
    }


def trace_report(trace: xr.Dataset, model: Switch | None = None) -> Report:
    """Return the report on a trace: how long it is, and how many events and switches it has."""
    facts = facts_of(trace)
    events = trace.sizes["event"] - 1  # the first row is the start, and no event
    rows = {}
    if model is not None:
        rows["model"] = str(model)
    rows["duration"] = f"{facts['duration']:.6g}"
    rows["events"] = f"{events:,}"
    if facts["states"]:
        x = trace["x"].values
        x = x[x >= 0]  # it is -1 until a network first enters a state
        facts["switches"] = int((x[1:] != x[:-1]).sum())
        rows["switches"] = f"{facts['switches']:,}"
    rows["seed"] = str(facts["seed"])
    facts["events"] = events
    return Report(rows, facts)


def _sweep_report(sweep: xr.Dataset) -> Report:
    """Return the report on a sweep: its grid, and how many of its points have each status and each verdict."""
    facts = facts_of(sweep)
    # A sweep's attributes name a very large scheme by its digest alone.
    base_model = "a large scheme" if "digest" in facts["model"] else str(stored_model(facts["model"], {}))
    report = Report({"base model": base_model}, facts)
    for name in facts["parameters"]:
        values = sweep[name].values
        report.rows[name] = f"{values.size} values, {values.min():.6g} to {values.max():.6g}"

    statuses = _counts_of_words(sweep["status"])
    report.add("points", _counts_as_text(statuses), statuses)
    verdicts = {state: _counts_of_words(sweep["verdict"].sel(state=state)) for state in sweep["state"].values.tolist()}
    report.facts["verdicts"] = verdicts
    for state, counts in verdicts.items():
        report.rows[f"{state} power law"] = f"{_counts_as_text(counts)}, by the paper's R2 rule"

    if facts["method"] == "sample":
        _add_sampling_of_sweep(report, sweep)
    if "flagged" in sweep:
        report.facts["flagged"] = int(sweep["flagged"].sum())
    failures = sweep["note"].values[sweep["status"].values == "failed"].tolist()
    if failures:
        report.rows["first failure"] = failures[0]
    return report


def _add_sampling_of_sweep(report: Report, sweep: xr.Dataset) -> None:
    """Add what only a sampled sweep has to its report: samples, events, the seed, and the checks of its points."""
    facts = report.facts
    report.rows["samples"] = f"{count(facts['samples'])} a point, within {scientific(facts['budget'])} events"
    events = sum(sweep["events"].values.ravel().tolist())
    report.add("events", scientific(events), events)
    report.rows["seed"] = str(facts["seed"])
    if "check" in sweep:
        checks = _counts_of_words(sweep["check"])
        report.add("checks", _counts_as_text(checks), checks)
    else:
        report.rows["checks"] = "not stored with this sweep; `gpuswitch verify --at` makes them for a point"


def _counts_of_words(words: xr.DataArray) -> dict[str, int]:
    """Return how often each word occurs in an array of them."""
    return dict(Counter(words.values.ravel().tolist()))


def _counts_as_text(counts: dict[str, int]) -> str:
    """Return text such as "2 over budget, 14 sampled"."""
    return ", ".join(f"{number:,} {word}" for word, number in counts.items())


def exact_report(solution: ExactLaw) -> Report:
    """Return the report on a result of `exact`: the moments of its dwell times, and how accurate they are."""
    facts = facts_of(solution)
    rows = {"model": str(solution.model)}
    facts["lag_1_correlation"] = {}
    for state in solution.states:
        correlation = round(float(solution.correlation(1, state)), 12) + 0.0  # adding 0.0 turns -0.0 into 0.0
        facts["lag_1_correlation"][state] = correlation
        dwell = solution[state]
        rows[f"{state} dwell"] = f"mean {dwell.mean():.10g}, sd {dwell.std():.10g}, lag-1 correlation {correlation:.4g}"
    if "cw_bias" in facts:
        rows["cw bias"] = f"{solution.cw_bias:.10g}"
    else:
        rows |= {f"share of time in {state}": f"{share:.10g}" for state, share in facts["occupancy"].items()}
    rows["events per cycle"] = f"{solution.events_per_cycle:.10g}"

    effect_of_cut_off = f"changes at most {scientific(solution.cut_error, 1)} of all cycles"
    if solution.model.is_papers_model:
        rows["range of Y"] = f"{solution.y_min}..{solution.y_max}, which {effect_of_cut_off}"
    elif solution.cut_error:
        rows["cut-off"] = (
            f"leaving out rare configurations {effect_of_cut_off}; that does not bound their share of time"
        )
    rows["numerical error"] = f"about {scientific(max(facts['error'], 1e-16), 1)}"
    return Report(rows, facts)
