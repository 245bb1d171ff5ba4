import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

import gpuswitch as gs
from tests.helpers import ROOT, missing

DOCS = ROOT / "docs"
FIGURE = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")


def text_of(page):
    return (DOCS / page).read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", text_of(page), re.DOTALL | re.MULTILINE)


def figures_in(text):
    return [float(each.replace(",", "")) for each in FIGURE.findall(text.replace("True", "1").replace("False", "0"))]


def test_the_tutorial_runs_and_prints_the_figures_that_it_shows(capsys, cli):
    names = {}
    for language, source in blocks("tutorial.md"):
        if language == "python":
            capsys.readouterr()
            exec(source, names)
        elif language == "text":
            printed = capsys.readouterr().out
            assert figures_in(source) == pytest.approx(figures_in(printed), rel=0.02), printed
        else:
            for program, *arguments in map(shlex.split, source.splitlines()):
                assert program == "gpuswitch" and cli(*arguments).status == 0
    plt.close("all")
    shown = re.findall(r"img/tutorial-(\w+\.png)", text_of("tutorial.md"))
    assert shown and all(Path(name).exists() for name in shown)


def test_the_page_on_level_traces_goes_from_its_file_to_the_rates_that_it_shows(cli):
    sources = dict(blocks("level-traces.md"))
    exec(sources["python"], {})
    Path("blinking.toml").write_text(sources["toml"])
    for _, *arguments in map(shlex.split, sources["sh"].splitlines()):
        done = cli(*arguments, "--no-plot")
    for shown in sources["text"].splitlines()[:3]:
        (printed,) = (line for line in done.out.splitlines() if line.startswith(shown[:16]))
        assert figures_in(shown) == pytest.approx(figures_in(printed), rel=0.02)


def test_the_example_of_the_readme_runs(capsys):
    (source,) = [source for language, source in blocks("../README.md") if language == "python"]
    exec(source, {})
    assert "agrees with" in capsys.readouterr().out


def test_the_readme_links_to_every_page_and_to_nothing_that_is_missing():
    links = set(re.findall(r'(?:\]\(|src=")(?!https?:)([^)"#]+)', text_of("../README.md")))
    assert not [link for link in links if not (ROOT / link).exists()]
    assert not {f"docs/{page.name}" for page in DOCS.glob("*.md")} - links - {"docs/index.md"}


def test_the_reference_has_every_public_name():
    assert set(re.findall(r":: gpuswitch\.(\w+)$", text_of("api.md"), re.MULTILINE)) == {*gs.__all__} - {"__version__"}


@pytest.fixture
def run_notebook(monkeypatch):
    """In a real kernel, on a clone of the last commit, with this environment in place of a new one."""
    uv = os.environ.get("UV") or shutil.which("uv") or missing("uv")
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(uv).parent), os.environ["PATH"]]))
    monkeypatch.setenv("UV_PROJECT_ENVIRONMENT", sys.prefix)
    monkeypatch.setenv("UV_NO_SYNC", "1")
    for name in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(Path("jupyter").absolute()))

    def run(**parameters):
        notebook = nbformat.read(DOCS / "gpu-report.ipynb", as_version=4)
        nbformat.validate(notebook)
        (cell,) = [each for each in notebook.cells if "parameters" in each.metadata.get("tags", ())]
        cell.source += "".join(f"\n{name} = {value!r}" for name, value in parameters.items())
        return NotebookClient(notebook, startup_timeout=600).execute()

    return run


def test_the_notebook_runs_small_on_the_cpu(run_notebook):
    if not (ROOT / ".git").exists():
        missing("a git clone")
    notebook = run_notebook(
        REPOSITORY=str(ROOT),
        BACKEND="cpu",
        SAMPLES="1e8",
        TESTS=["tests/support/test_cores.py"],
        BENCHMARK=["--only", "sampling/Fig. 3", "--scale", "0.01"],
    )
    report = Path("gpu-report.md").read_text(encoding="utf-8")
    assert report.startswith("# gpuswitch on cpu: every step passed"), report
    assert "\x1b" not in report
    assert "agrees with" in report and "gamma = 3." in report and "image/png" in json.dumps(notebook)


def test_the_notebook_asks_for_its_repository(run_notebook):
    with pytest.raises(CellExecutionError, match=r"ValueError.*set REPOSITORY"):
        run_notebook()
