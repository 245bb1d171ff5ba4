"""Folders that fail for a while, have no locks, or were copied in the midst of a run."""

import errno
import fcntl
import itertools
import json
import os
import shutil
from pathlib import Path

import pytest
import xarray as xr

import gpuswitch as gs
from gpuswitch.store import retrying, writer
from gpuswitch.store.locations import open_files
from tests.helpers import DATA, FIG1B, FIG3, files_in, same_counts

GRID = {"tau": [30, 60, 90]}


def manifest_of(store):
    return Path(store, "ledger", json.loads(Path(store, "zarr.json").read_text())["attributes"]["commit"])


SPOILERS = {
    "root cut short": lambda store: os.truncate(f"{store}/zarr.json", 100),
    "root empty": lambda store: os.truncate(f"{store}/zarr.json", 0),
    "root missing": lambda store: os.unlink(f"{store}/zarr.json"),
    "manifest missing": lambda store: manifest_of(store).unlink(),
}


@pytest.mark.parametrize("spoil", SPOILERS)
def test_resume_recovers_runs_and_sweeps_and_samples_nothing_again(spoil, monkeypatch):
    shutil.unpack_archive(DATA / "stores-format-1.tar.xz", filter="data")
    wanted = {"run.zarr": gs.load("run.zarr"), "sweep": gs.sweep(FIG1B, GRID, samples=1e4, seed=1, out="sweep")}
    monkeypatch.setattr("gpuswitch.sampler.cpu.worker.CpuWorker.run", None)
    for store, whole in wanted.items():
        SPOILERS[spoil](store)
        with pytest.raises(gs.StoreError, match="`gpuswitch resume` recovers"):
            gs.load(store)
        with pytest.warns(UserWarning, match="going on from what its ledger holds"):
            gs.resume(store)
        xr.testing.assert_equal(gs.load(store), whole)


def test_a_copy_with_an_old_root_and_a_new_ledger(cli):
    gs.sample(FIG3, 1e4, seed=1, out="run.zarr")
    old_root = Path("run.zarr/zarr.json").read_bytes()
    gs.resume("run.zarr", 3e4)
    Path("run.zarr/zarr.json").write_bytes(old_root)
    done = cli("run", "fig3", "--samples", "5e4", "--out", "run.zarr", "--resume", "--no-plot")
    assert "2e4 samples to go" in done.err and same_counts(gs.load("run.zarr"), gs.sample(FIG3, 5e4, seed=1))


def test_a_sweep_makes_again_only_the_point_that_it_has_lost():
    whole = gs.sweep(FIG1B, GRID, samples=1e4, seed=1, out="sweep")
    Path("sweep/ledger", json.loads(manifest_of("sweep").read_text())["entries"]["point/1"]).unlink()
    with pytest.warns(UserWarning, match="is missing"):
        xr.testing.assert_equal(gs.resume("sweep"), whole)


def test_with_no_whole_checkpoint_nothing_is_touched():
    gs.sample(FIG3, 1e4, out="run.zarr")
    os.truncate(Path("run.zarr/ledger", json.loads(manifest_of("run.zarr").read_text())["entries"]["run"]), 9)
    before = files_in("run.zarr")
    with pytest.raises(gs.StoreError, match="holds no whole checkpoint"):
        gs.resume("run.zarr")
    assert files_in("run.zarr") == before


def test_a_reader_that_holds_files_open_only_delays(monkeypatch):
    """Windows denies replacing or deleting a file that a reader has open."""
    turn = itertools.count()

    def held(real, *arguments, **options):
        if next(turn) % 12 in (5, 6, 7):
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(*arguments, **options)

    monkeypatch.setattr(writer, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(retrying, "PAUSE_SECONDS", 0)
    for method in ("replace", "unlink"):
        monkeypatch.setattr(Path, method, lambda *a, real=getattr(Path, method), **o: held(real, *a, **o))  # noqa: B008
    with pytest.warns(UserWarning, match="Access is denied.*trying again"):
        assert gs.sample(FIG3, 1e8, seed=1, out="run.zarr").identical(gs.load("run.zarr"))
        gs.sweep(FIG1B, GRID, samples=1e4, seed=1, out="sweep")
    xr.testing.assert_equal(gs.load("sweep"), gs.sweep(FIG1B, GRID, samples=1e4, seed=1))


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_with_no_locks_a_killed_writer_is_outwaited_and_then_shut_out(monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(writer, "LEASE_SECONDS", 0.3)
    gs.sample(FIG3, 1e4, seed=1, out="run.zarr")
    killed = writer.Writer(open_files("run.zarr"), "require").__enter__()
    killed.save("run", {})
    assert "lease" in Path("run.zarr/zarr.json").read_text()
    run = gs.resume("run.zarr", 2e4)
    with pytest.raises(gs.StoreError, match="another process is writing"):
        killed.save("run", {})
    assert same_counts(gs.load("run.zarr"), run) and "lease" not in Path("run.zarr/zarr.json").read_text()
