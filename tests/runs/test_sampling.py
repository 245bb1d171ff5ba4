"""`sample`: its Dataset, its seeds, and the requests that it refuses."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpuswitch as gs
from tests.helpers import FIG1B, FIG3, files_in, same_counts


def test_a_run_is_the_dataset_that_the_docs_describe():
    run = gs.sample(FIG3, 1e6, seed=7)
    assert all(run[name].dims == ("state", "bin") for name in ("counts", "density", "stderr"))
    assert run.state.values.tolist() == ["cw", "ccw"] and (run.counts.sum("bin") == 1e6).all()
    assert run.t_low[0] == 0 and run.t_high[-1] == np.inf and np.array_equal(run.t_low[1:], run.t_high[:-1])
    assert (np.log10(run.t_high / run.t_low.where(run.t_low > 0))[1:-1] < 1 / 30).all()
    np.testing.assert_allclose((run.density * (run.t_high - run.t_low))[:, :-1].sum("bin"), 1)
    assert (run.attrs["seed"], run.attrs["samples"], gs.Model(**run.attrs["model"])) == (7, 10**6, FIG3)
    assert {"events", "backend", "device", "package_version", "format_version", "stream_version"} <= set(run.attrs)


def test_stream_1_is_pinned():
    """If this fails, seeds give other counts than they did: raise the stream_version."""
    run = gs.sample(FIG3, 1e6, seed=1)
    digest = hashlib.sha256(run.group_counts.values.astype("<i8").tobytes()).hexdigest()[:16]
    assert (run.attrs["stream_version"], run.attrs["events"], digest) == (1, 2018761, "768249788acf082f")


def test_threads_change_no_count():
    runs = [gs.sample(FIG1B, 3e7, seed=1, backend="cpu", threads=threads) for threads in (1, 2, 7)]
    assert all(same_counts(runs[0], run) for run in runs[1:])


def test_every_bit_of_the_seed_counts():
    seeds = [0, *(2**bit for bit in range(64)), 2**64 - 1]
    assert len({gs.sample(FIG1B, 1e3, seed=seed).counts.values.tobytes() for seed in seeds}) == len(seeds)


def test_a_drawn_seed_repeats_the_run():
    first, second = gs.sample(FIG1B, 1e4), gs.sample(FIG1B, 1e4)
    assert not same_counts(first, second) and same_counts(first, gs.sample(FIG1B, 1e4, seed=first.attrs["seed"]))


def test_samples_are_rounded_up_aloud(capsys):
    assert gs.sample(FIG1B, 1234, progress=True).attrs["samples"] == 2000
    assert "rounded up to 2,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("asked", "given"), [(10**2.5, 317), (np.float32(10**2.5), 317), ("316.2", 317), (0.07 * 1e4, 700)]
)
def test_a_fraction_of_a_sample_is_rounded_up(asked, given):
    assert gs.sample(FIG1B, asked, cycles_per_trajectory=1).attrs["samples"] == given


def test_sampling_from_another_thread():
    with ThreadPoolExecutor() as pool:
        run = pool.submit(gs.sample, FIG1B, 1e5, 1, out="run.zarr").result()
    assert same_counts(run, gs.sample(FIG1B, 1e5, 1))


@pytest.mark.filterwarnings("error")
def test_a_store_opens_the_same_with_and_without_gpuswitch():
    run = gs.sample(FIG3, 1e5, seed=2**64 - 1, out="run.zarr")
    xr.testing.assert_identical(gs.load("run.zarr"), run)
    plain = xr.open_zarr("run.zarr").load()
    xr.testing.assert_equal(plain, run)
    assert run.attrs.items() <= plain.attrs.items()


@pytest.mark.parametrize(
    "changes", [{"y0": 1e5}, {"y0": 0}, {"y0": 0.3}, {"k": 1e12, "tau": 1e-10}, {"k": 1e-9, "tau": 1e10}]
)
def test_the_ends_of_the_parameter_range_verify(changes):
    """False alarm 1e-3 each."""
    assert gs.verify(gs.sample(FIG1B.replace(**changes), 1e5, seed=1)).passed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": 0}, "samples must be between 1 and"),
        ({"samples": 0.5}, "whole number"),
        ({"samples": float("nan")}, "whole number"),
        ({"seed": -1}, "seed must be between"),
        ({"seed": 2**64}, "seed must be between"),
        ({"threads": 0}, "threads must be between"),
        ({"backend": "gpu"}, "unknown backend"),
        ({"backend": "cpu", "devices": [0]}, "devices are GPUs"),
        ({"model": "fig3"}, "expected a Model"),
        ({"samples": 1e18, "backend": "cpu"}, "use the exact solver"),
        ({"model": FIG3.replace(kd=100, alpha_minus=400)}, "no machine can finish.*exact solver"),
        ({"resume": True, "overwrite": True}, "exclude each other"),
    ],
)
def test_bad_requests_leave_nothing_behind(arguments, message, tmp_path):
    with pytest.raises(gs.InputError, match=message):
        gs.sample(**({"model": FIG1B, "out": "run.zarr"} | arguments))
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked(tmp_path):
    gs.sample(FIG1B, 1e4, out="run.zarr")
    Path("notes").mkdir()
    Path("notes/thesis.tex").write_text("mine")
    before = files_in(tmp_path)
    for out, overwrite in [
        ("run.zarr", False),
        ("notes", True),
        ("notes/thesis.tex", True),
        ("notes/thesis.tex/a", True),
    ]:
        with pytest.raises(gs.InputError, match=r"exists|cannot write"):
            gs.sample(FIG3, 1e4, out=out, overwrite=overwrite)
    assert files_in(tmp_path) == before
    assert gs.sample(FIG3, 1e4, out="run.zarr", overwrite=True).identical(gs.load("run.zarr"))
