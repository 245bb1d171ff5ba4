"""Stores in a bucket, tested against moto's S3 server on loopback, with made-up credentials."""

import itertools
import os
import socket
import subprocess
import sys
import uuid

import boto3
import pytest
import xarray as xr

import gpuswitch as gs
from gpuswitch.sampler import dispatch
from gpuswitch.store import bucket, retrying, writer
from gpuswitch.store.bucket import _without_secrets
from gpuswitch.store.files import TransientFault
from gpuswitch.store.locations import open_files
from tests.helpers import FIG1B, free_port, same_counts, start_hurried, stored_samples, wait_for
from tests.models.examples import NETWORK, cycle_of
from tests.store.proxy import faulty_proxy

KEY, SECRET = "made-up-key-id", "made-up-secret"


@pytest.fixture(scope="module")
def endpoint():
    port = free_port()

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_for(listening)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture
def url(endpoint, monkeypatch):
    for name in [name for name in os.environ if name.upper().startswith("AWS_") or name.upper().endswith("_PROXY")]:
        monkeypatch.delenv(name)
    settings = {"ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET, "ENDPOINT_URL": endpoint, "REGION": "us-east-1"}
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setattr(writer, "LEASE_SECONDS", 1.5)
    name = uuid.uuid4().hex
    boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1").create_bucket(Bucket=name)
    return f"s3://{name}/runs/one.zarr"


def test_run_kill_and_resume(url, cli, monkeypatch):
    with start_hurried("run", "fig1b", "--samples", "1e12", "--seed", 1, "--threads", 1, "--out", url) as process:
        try:
            wait_for(lambda: stored_samples(url))
            with monkeypatch.context() as patch, pytest.raises(gs.StoreError, match="another process is writing"):
                patch.setattr(writer, "LEASE_SECONDS", 60)
                gs.resume(url)
        finally:
            process.kill()
        log = "".join(process.communicate())
    total = stored_samples(url) + 10**6
    done = cli("resume", url, "--samples", total)
    assert done.status == 0 and os.path.exists("one.png")
    assert same_counts(gs.load(url), gs.sample(FIG1B, total, seed=1, progress=False))
    files = open_files(url)
    everything = log + done.out + done.err + repr([files.get(key) for key in files.keys()])  # noqa: SIM118
    assert KEY not in everything and SECRET not in everything


def test_a_sweep_and_a_merge_in_a_bucket(url):
    arguments = {"grid": {"tau": [10, 50]}, "samples": 1e4, "seed": 1}
    gs.sweep(FIG1B, **arguments, out=url)
    xr.testing.assert_equal(gs.load(url), gs.sweep(FIG1B, **arguments))
    stores = [f"{url}.{seed}" for seed in (1, 2)]  # the sweep's name is a prefix of theirs
    for seed, store in enumerate(stores):
        gs.sample(FIG1B, 1e4, seed, out=store)
    assert gs.merge(stores, url, overwrite=True).identical(gs.load(url))


def test_a_writer_that_was_taken_for_dead_cannot_commit(url):
    gs.sample(FIG1B, 1e4, seed=1, out=url)
    with writer.Writer(open_files(url), "require") as stalled:
        stalled.save("run", {})
        run = gs.resume(url, 1e5)
        with pytest.raises(gs.StoreError, match="another process is writing"):
            stalled.save("run", {})
    assert gs.load(url).identical(run)


def test_a_missing_bucket_is_named_before_any_work(url):
    with pytest.raises(gs.StoreError, match="NoSuchBucket"):
        gs.sample(FIG1B, 1e12, out="s3://no-such-bucket/run.zarr")


def test_credentials_stay_out_of_messages(url, cli):
    done = cli("run", "fig1b", "--out", url.replace("s3://", f"s3://{KEY}:{SECRET}@"))
    assert done.status == 2 and "no credentials" in done.err and SECRET not in done.err
    assert _without_secrets(OSError(f"denied for {KEY} at /a?X-Amz-Signature=abc")) == "denied for *** at /a"


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(writer, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(dispatch, "TICK_SECONDS", 0.01)
    monkeypatch.setattr(retrying, "PAUSE_SECONDS", 0.01)
    monkeypatch.setitem(bucket.RETRIES, "max_retries", 1)


@pytest.mark.filterwarnings("ignore:.*trying again")
@pytest.mark.parametrize("fault", ["500", "lost"])
def test_a_write_of_the_root_that_was_applied_and_not_confirmed(url, endpoint, hurried, monkeypatch, fault):
    turn = itertools.count()

    def every_third(method, path):
        return fault if method == "PUT" and path.endswith("one.zarr/zarr.json") and next(turn) % 3 == 0 else None

    with faulty_proxy(endpoint, every_third) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy)
        run = gs.sample(FIG1B, 1e8, seed=1, out=url)
        assert gs.load(url).identical(run) and next(turn) > 4


@pytest.mark.parametrize("ends", [True, False])
def test_a_service_that_asks_to_slow_down_is_waited_for(url, endpoint, hurried, monkeypatch, ends):
    turn = itertools.count()
    monkeypatch.setattr(retrying, "PATIENCE_SECONDS", 600 if ends else 0.5)

    def throttled(method, _path):
        return "slow down" if method == "PUT" and 6 <= next(turn) < (30 if ends else 10**9) else None

    with faulty_proxy(endpoint, throttled) as proxy, pytest.warns(UserWarning, match="SlowDown; trying again"):
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy)
        if ends:
            assert gs.sample(FIG1B, 1e8, seed=1, out=url).identical(gs.load(url))
        else:
            with pytest.raises(gs.StoreError, match="SlowDown; gave up after"):
                gs.sample(FIG1B, 1e13, seed=1, out=url)
            assert not gs.load(url).attrs["finished"]


def test_schemes_networks_and_ensembles_in_a_bucket(url):
    for name, model, kernel in (("scheme", cycle_of(302), "auto"), ("network", NETWORK, "direct")):
        gs.sample(model, 1e3, seed=1, kernel=kernel, out=f"{url}-{name}")
        gs.resume(f"{url}-{name}", 2e3)
        assert same_counts(gs.load(f"{url}-{name}"), gs.sample(model, 2e3, seed=1, kernel=kernel))
    gs.ensemble(NETWORK, [1, 2], 100, seed=1, out=url)
    xr.testing.assert_equal(gs.resume(url, 200), gs.ensemble(NETWORK, [1, 2], 200, seed=1))


def test_s3_endpoint_variable_allows_http(url, endpoint, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", endpoint)
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint.replace("http://", "https://"))  # it has lower precedence
    assert gs.sample(FIG1B, 1e4, seed=1, out=url).identical(gs.load(url))


@pytest.mark.parametrize(("status", "is_transient"), [(301, False), (307, False), (507, False), (503, True)])
def test_http_status_is_classified(url, endpoint, hurried, monkeypatch, status, is_transient):
    with faulty_proxy(endpoint, lambda *_: status) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy)
        with pytest.raises(gs.StoreError) as raised:
            open_files(url).put("key", b"data")
    assert isinstance(raised.value, TransientFault) == is_transient


@pytest.mark.parametrize("host", ["account.dfs.core.windows.net", "account.dfs.fabric.microsoft.com"])
def test_azure_url_with_container_and_account_is_parsed(host, monkeypatch):
    """No request is made."""
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", "ZHVtbXk=")
    store = open_files(f"abfss://container@{host}/runs/one.zarr")._store
    assert (store.config["container_name"], store.config["account_name"]) == ("container", "account")
    assert store.prefix == "runs/one.zarr"
    for invalid_url in (f"abfss://user:secret@{host}/a", f"abfss://container@{host}/a?sig=secret", f"s3://a@{host}/a"):
        with pytest.raises(gs.InputError, match="no credentials"):
            open_files(invalid_url)
