"""Whatever has been released is a promise. Add to these lists at each release, and take nothing away."""

from inspect import Parameter, signature
from operator import attrgetter

import pytest

import gpuswitch as gs
from tests.helpers import FIG1B

# As in a signature. A trailing "=" marks an argument that may be left out.
CALLS = {
    "Model": "law= **parameters",
    "Model.from_rates": "birth death k_plus k_minus * y_min=",
    "compare": "model dwells fit= shortest= * ordered= seed=",
    "compare_tails": "source state= window=",
    "exact": "model y_max=",
    "export": "result path * overwrite=",
    "fit_power_law": "source state= window= * search= prefer= samples=",
    "load": "store at=",
    "local_slope": "source state=",
    "merge": "stores out= * overwrite=",
    "plot": "result ax= state= * kind= exact= **style",
    "preset": "name",
    "read_dwells": "path state= * decimal=",
    "read_model": "path * decimal=",
    "resume": "store samples= backend= threads= * devices= scheduler= budget= progress=",
    "sample": "model samples= seed= backend= threads= out= * devices= scheduler= resume= overwrite= progress=",
    "sweep": "model grid method= samples= seed= backend= threads= out= * budget= window= search= prefer= devices= "
    "scheduler= resume= overwrite= progress=",
    "trace": "model duration= seed= y_start=",
    "verify": "run model= false_alarm=",
}
METHODS = {
    "model.replace": "**changes",
    "model.rates": "y_min y_max",
    "model.to_dict": "",
    "law.correlation": "lags first= second=",
    "law.power_spectrum": "frequencies",
    "dwell.bin_probabilities": "edges",
    **{f"dwell.{name}": "t" for name in ("pdf", "sf", "cdf")},
    **{f"dwell.{name}": "" for name in ("mean", "var", "std")},
}
ATTRIBUTES = {
    "gs": "AccuracyWarning DeviceError GpuswitchError InputError StoreError __version__",
    "model": "law table parameters y0 tau alpha_plus alpha_minus k_plus k_minus",
    "law": "model cw ccw cw_bias events_per_cycle cut_error y_min y_max edges stationary",
    "dwell": "state rates weights error spectrum entry",
    "run": "counts density stderr t_low t t_high mean_dwell mean_dwell_stderr cw_bias cw_bias_stderr group_counts "
    "model seed samples events seconds backend device finished",
    "verification": "passed p_value false_alarm tests weak residuals limit verdict "
    "worst.state worst.t_low worst.t_high worst.count worst.expected worst.z",
    "fit": "state gamma gamma_error r2 window amplitude accepted reason",
    "tails": "state window share fits best",
    "tail": "formula parameters errors log_likelihood deficit deficit_error",
    "comparison": "model estimates log_likelihood ordered chi_square cells p_value memory shortest left_out "
    "notes dwells",
    "estimate": "value low high determined",
    "memory": "measured expected scatter",
}
HARDWARE, PICTURE = "--backend --threads --devices --scheduler --quiet -q", "--plot --no-plot"
FLAGS = {
    "compare": f"--set --decimal --state --fit --shortest --unordered --seed --out {PICTURE} --overwrite --json",
    "doctor": "--require-gpu --json",
    "exact": "--set --decimal --y-max --out --plot --overwrite --json",
    "export": "--at --out --overwrite",
    "figure": f"--method --samples --full --budget --seed {HARDWARE} --out --resume --overwrite",
    "fit": "--state --window --search --prefer --at --set --decimal --plot --overwrite --json",
    "merge": f"--out --overwrite {PICTURE} --no-verify --json",
    "plot": "--at --state --out --no-exact --overwrite",
    "resume": f"--samples --budget {HARDWARE} {PICTURE} --no-verify --json",
    "run": f"--set --decimal --samples --seed {HARDWARE} --out --resume --overwrite {PICTURE} --no-verify --json",
    "show": "--at --json",
    "sweep": "--set --decimal --over --method --samples --budget --seed --window --search --prefer "
    f"{HARDWARE} --out --resume --overwrite {PICTURE} --json",
    "trace": f"--set --decimal --duration --y-start --seed --out {PICTURE} --overwrite --json",
    "verify": f"--at --model --set --false-alarm {PICTURE} --overwrite --json",
}


def takes(function, released):
    """Whether the shortest and the longest released calls still bind, by position and by name alike."""
    present = signature(function)
    positional, _, keywords = (part.split() for part in f" {released.split('**')[0]} ".partition(" * "))
    names = [each.rstrip("=") for each in positional]
    try:
        present.bind(*(each for each in positional if not each.endswith("=")))
        by_name = present.bind(**{each.rstrip("="): each.rstrip("=") for each in positional + keywords}).arguments
        by_position = present.bind(*names).arguments
    except TypeError:
        return False
    open_ended = any(each.kind is Parameter.VAR_KEYWORD for each in present.parameters.values())
    return all(by_name.get(name) == by_position.get(name) == name for name in names) and open_ended >= (
        "**" in released
    )


@pytest.fixture(scope="module")
def returned():
    law, run = gs.exact(FIG1B), gs.sample(FIG1B, 1e5, seed=1, backend="cpu", progress=False)
    tails, quick = gs.compare_tails(run, window=(1, 10)), FIG1B.replace(y0=2, tau=1, alpha_minus=1)
    recording = gs.record(quick, duration=400, seed=1).query("complete")
    dwells = {state: rows.duration.to_numpy() for state, rows in recording.groupby("state", observed=True)}
    comparison = gs.compare(quick, dwells, fit="k_plus")
    return {
        "gs": gs,
        "model": FIG1B,
        "law": law,
        "dwell": law.ccw,
        "run": run,
        "verification": gs.verify(run),
        "fit": gs.fit_power_law(run, window=(1, 10)),
        "tails": tails,
        "tail": tails.fits["power law"],
        "comparison": comparison,
        "estimate": comparison.estimates["k_plus"],
        "memory": comparison.memory["ccw"],
    }


@pytest.mark.parametrize("name", CALLS)
def test_functions_take_their_released_arguments(name):
    assert name.split(".")[0] in gs.__all__ and takes(attrgetter(name)(gs), CALLS[name])


@pytest.mark.parametrize("name", METHODS)
def test_methods_take_their_released_arguments(name, returned):
    owner, method = name.split(".")
    assert takes(getattr(returned[owner], method), METHODS[name])


@pytest.mark.parametrize("owner", ATTRIBUTES)
def test_results_have_their_released_attributes(owner, returned):
    for name in ATTRIBUTES[owner].split():
        attrgetter(name)(returned[owner])


@pytest.mark.parametrize("command", FLAGS)
def test_commands_have_their_released_flags(command, cli):
    shown = cli(command, "--help")
    assert shown.status == 0 and not set(FLAGS[command].split()) - set(shown.out.replace(",", " ").split())


def test_a_broken_promise_is_noticed():
    released = "a b= * c= **rest"
    assert takes(lambda a, b=0, new=0, *, c=0, **rest: 0, released)
    assert not takes(lambda a, new=0, b=0, *, c=0, **rest: 0, released)
    assert not takes(lambda a, b, *, c=0, **rest: 0, released)
    assert not takes(lambda renamed, b=0, *, c=0, **rest: 0, released)
    assert not takes(lambda a, b=0, *, c=0: 0, released)
    assert not takes(lambda a, b=0: 0, "a b= * c=")
