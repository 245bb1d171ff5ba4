import doctest
import importlib
import os
import shutil
import subprocess
import sys

import pytest

import gpuswitch as gs
from tests.helpers import ROOT, files_in, missing

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "gpuswitch").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def output_of(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module):
    failed, tried = doctest.testmod(importlib.import_module(module))
    assert tried and not failed


def test_every_public_name_is_documented():
    assert all(getattr(gs, name).__doc__ for name in gs.__all__)


@pytest.mark.parametrize(
    ("script", "absent"),
    [
        ("import gpuswitch.cli", {"numpy", "numba", "cupy", "dask", "matplotlib"}),
        ("import gpuswitch as gs; gs.sample(gs.preset('fig3'), 1, backend='cpu')", {"distributed", "matplotlib"}),
    ],
)
def test_only_what_is_needed_is_imported(script, absent):
    assert not absent & set(output_of(sys.executable, "-c", f"{script}; import sys; print(*sys.modules)").split())


def test_a_wheel_runs_the_main_job_and_has_the_kernel(tmp_path):
    """Installed apart from the checkout, with this environment's dependencies."""
    uv = os.environ.get("UV") or shutil.which("uv") or missing("uv")
    output_of(uv, "build", "--quiet", "--out-dir", tmp_path, ROOT)  # by way of the source archive
    output_of(
        uv, "pip", "install", "--python", sys.executable, "--no-deps", "--target", "site", *tmp_path.glob("*.whl")
    )
    installed = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert "agrees with" in output_of(
        "site/bin/gpuswitch", "run", "fig3", "--samples", "1e6", "--seed", "1", **installed
    )
    script = "from gpuswitch.sampler.cuda.source import kernel_folder; print(kernel_folder())"
    found = output_of(sys.executable, "-c", script, **installed).strip()
    assert found.startswith(str(tmp_path / "site")) and files_in(found) == files_in(ROOT / "kernels")
    assert (tmp_path / "site" / "gpuswitch" / "py.typed").exists()


def test_the_citation_has_this_version():
    assert f"\nversion: {gs.__version__}\n" in (ROOT / "CITATION.cff").read_text()
