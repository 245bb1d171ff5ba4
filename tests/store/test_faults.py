"""Failed writes, full disks, second writers, damage and foreign stores."""

import errno
import itertools
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
import xarray as xr

import gpuswitch as gs
from gpuswitch.store import blobs
from gpuswitch.store.folder import LocalFolder
from gpuswitch.store.locations import open_files
from gpuswitch.store.writer import Writer
from gpuswitch.sweeps import dataset as sweep_dataset
from tests.helpers import FIG1B, FIG3, files_in, same_counts

JOBS = {
    "run": lambda samples, **options: gs.sample(FIG1B, samples, seed=1, **options),
    "sweep": lambda samples, **options: gs.sweep(FIG1B, {"tau": [30, 60]}, samples=samples, seed=1, **options),
}


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


class PowerCut(BaseException):
    pass


def cut_power_after(writes, patch):
    """Let that many changes reach the store and no later one, and return the counter of attempts."""
    turn = itertools.count()

    def guarded(real):
        def write(*arguments):
            if next(turn) >= writes:
                raise PowerCut
            real(*arguments)

        return write

    for name in ("put", "delete"):
        patch.setattr(LocalFolder, name, guarded(getattr(LocalFolder, name)))
    return turn


@pytest.mark.parametrize(("kind", "earlier"), [("run", None), ("run", 1e4), ("sweep", 1e4)])
def test_a_failure_at_any_write_loses_nothing(kind, earlier, monkeypatch):
    monkeypatch.setattr("gpuswitch.store.writer.CHECKPOINT_SECONDS", 1e9)  # so that every attempt makes the same writes
    job = JOBS[kind]
    whole = job(2e4, out="whole")
    if earlier:
        job(earlier, out="earlier")

    def attempt(writes):
        store = shutil.copytree("earlier", f"{writes}.zarr") if earlier else f"{writes}.zarr"
        with pytest.MonkeyPatch.context() as patch, suppress(PowerCut):
            turn = cut_power_after(writes, patch)
            job(2e4, out=store, resume=True)
        return store, next(turn)

    total = attempt(10**6)[1]
    assert total > 25
    # The writes between the first and the last are Zarr keys, and differ from each other only in name.
    for writes in [*range(10), *range(10, total - 4, total // 6), *range(total - 4, total)]:
        store, tried = attempt(writes)
        assert tried > writes
        if earlier:
            assert (gs.load(store).counts.sum("bin") >= earlier).all()
        xr.testing.assert_equal(job(2e4, out=store, resume=True), whole)
        assert len(files_in(store)) <= len(files_in("whole")) + 1  # the very last write deletes a manifest


def test_a_commit_reaches_the_disk_before_the_root_names_it(monkeypatch):
    history = []  # the inode of each file or folder that is synced, and the path of each file that is renamed
    replace = Path.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: history.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(Path, "replace", lambda self, target: history.append(replace(self, target)))
    gs.sample(FIG1B, 1e4, out="run.zarr")
    store = Path("run.zarr").absolute()
    last_root = len(history) - 1 - history[::-1].index(store / "zarr.json")
    for path in (store / key for key in files_in(store) if key.name != "lock"):
        renamed = len(history) - 1 - history[::-1].index(path)
        assert history[renamed - 1] == path.stat().st_ino
        assert path.parent.stat().st_ino in history[renamed : last_root if renamed < last_root else None]


def test_a_full_disk(monkeypatch, cli):
    before = gs.sample(FIG1B, 1e4, seed=1, out="run.zarr")

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    done = cli("resume", "run.zarr", "--samples", "1e5")
    assert done.status == 1 and "the disk is full; its last checkpoint is whole" in done.err
    assert gs.load("run.zarr").identical(before)


def test_a_second_writer_is_refused_and_a_reader_is_not():
    run = gs.sample(FIG1B, 1e4, out="run.zarr")
    with Writer(open_files("run.zarr"), "require"):
        for attempt in (lambda: gs.resume("run.zarr", 1e5), lambda: gs.sample(FIG3, 1, out="run.zarr", overwrite=True)):
            with pytest.raises(gs.StoreError, match="another process is writing"):
                attempt()
        assert gs.load("run.zarr").identical(run)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.mark.parametrize("kind", JOBS)
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_any_file_is_detected(kind, damage):
    JOBS[kind](1e4, out="store")
    for key, data in files_in("store").items():
        if str(key) not in ("ledger/lock", "ledger/zarr.json"):  # they hold no data
            DAMAGE[damage](Path("store", key))
            with pytest.raises(gs.StoreError, match="store is damaged"):
                for point in [None, {"tau": 30}, {"tau": 60}] if kind == "sweep" else [None]:
                    gs.load("store", point)
            Path("store", key).write_bytes(data)


def test_resume_rebuilds_damaged_arrays():
    run = gs.sample(FIG1B, 1e4, out="run.zarr")
    shutil.rmtree("run.zarr/counts")
    gs.resume("run.zarr")
    assert same_counts(gs.load("run.zarr"), run) and xr.open_zarr("run.zarr").counts.equals(run.counts)


def edit_attribute(name, value):
    root = json.loads(Path("run.zarr/zarr.json").read_text())
    root["attributes"][name] = value
    Path("run.zarr/zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("format_version", 5, "format version 5, newer than the 4.*upgrade"),
        ("samples", 5, "'samples' has been changed"),
        ("commit", "../../elsewhere", "names no commit"),
    ],
)
def test_an_altered_or_newer_store_is_neither_read_nor_written(name, value, message):
    gs.sample(FIG1B, 1e4, out="run.zarr")
    edit_attribute(name, value)
    before = files_in("run.zarr")
    for attempt in (gs.load, gs.resume):
        with pytest.raises(gs.GpuswitchError, match=message):
            attempt("run.zarr")
    assert files_in("run.zarr") == before


def test_someone_elses_zarr_store_is_left_alone():
    xr.Dataset({"counts": ("bin", [1, 2])}).to_zarr("theirs.zarr", consolidated=False)
    before = files_in("theirs.zarr")
    for attempt in (gs.load, gs.resume, lambda store: gs.sample(FIG1B, 1, out=store, overwrite=True)):
        with pytest.raises(gs.InputError, match="not a gpuswitch store"):
            attempt("theirs.zarr")
    assert files_in("theirs.zarr") == before


def test_overwriting_keeps_a_users_own_files_and_no_old_arrays():
    JOBS["sweep"](1e4, out="store")
    Path("store/notes.txt").write_text("mine")
    JOBS["run"](1e4, out="store", overwrite=True)
    assert Path("store/notes.txt").exists() and not Path("store/gamma").exists()


def test_overwriting_a_store_that_was_killed_among_its_arrays():
    gs.sample(FIG1B, 1e4, out="store")
    Path("store/counts/c/0/0").unlink()
    Path("store/counts/c/0/0").mkdir()
    Path("store/counts/c/0/0/0").write_text("a sweep's chunk")
    assert gs.sample(FIG1B, 1e4, out="store", overwrite=True).identical(gs.load("store"))


def test_a_sweep_is_read_while_its_writer_commits_again_and_again(monkeypatch):
    JOBS["sweep"](1e4, out="store")
    rounds = itertools.count()
    write_view = sweep_dataset.write_view
    with Writer(open_files("store"), "require") as writer:
        header, arrays = blobs.unpack(writer.committed.blob("point/0"))

        def commit():
            turn = next(rounds)
            assert turn < 10, "the reader never catches up"
            writer.stage("point/0", blobs.pack(header | {"note": str(turn)}, arrays))
            writer.save("sweep", {})

        commit()
        monkeypatch.setattr(sweep_dataset, "write_view", lambda *arguments: commit() or write_view(*arguments))
        assert (gs.load("store").counts.sum("bin") == 1e4).all()


@pytest.mark.parametrize("job", JOBS)
def test_resume_that_loses_the_race_to_create_reports_another_writer(job, monkeypatch):
    enter_writer = Writer.__enter__

    def enter_after_another_writer(writer):
        monkeypatch.setattr(Writer, "__enter__", enter_writer)
        JOBS[job](1e4, out="race.zarr")
        return enter_writer(writer)

    monkeypatch.setattr(Writer, "__enter__", enter_after_another_writer)
    with pytest.raises(gs.StoreError, match=r"another process is writing to race\.zarr"):
        JOBS[job](1e4, out="race.zarr", resume=True)
