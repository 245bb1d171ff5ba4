"""The command `gpuswitch figure`: its pictures, tables and stores."""

from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

from gpuswitch.paper import catalogue
from tests.helpers import files_in


@pytest.fixture
def saved_figures(monkeypatch):
    """Each figure that is saved as PNG, with the box around all that is drawn on it."""
    figures = []
    save = Figure.savefig

    def remember(figure, path, **options):
        save(figure, path, **options)
        if path.suffix == ".png":
            figures.append((figure, figure.get_tightbbox()))

    monkeypatch.setattr(Figure, "savefig", remember)
    return figures


def test_every_figure_exactly(cli, monkeypatch, saved_figures):
    monkeypatch.setattr(catalogue, "MAP_SIDE", 5)
    done = cli("figure", "all", "--method", "exact", "--quiet")
    assert done.status == 0 and done.err == ""
    assert any(line.split()[:5] == ["fig3", "0.1..20", "3.18", "-", "3.195"] for line in done.out.splitlines())
    for number, (figure, drawn) in enumerate(saved_figures, 1):
        page = figure.bbox_inches.padded(0.01)
        assert page.contains(*drawn.min) and page.contains(*drawn.max)
        assert all(ax.has_data() or ax.texts for ax in figure.axes) and "exact" in figure.texts[0].get_text()
        assert all(
            Path(f"figures/figure{number}{end}").exists() for end in (".png", ".pdf", "-curves.csv", "-fits.csv")
        )
    assert len(saved_figures) == 5 and len(pd.read_csv("figures/figure4b-map.csv")) >= 25


def test_a_sampled_figure_says_so_and_is_continued_but_not_overwritten(cli, saved_figures):
    assert cli("figure", "3", "--samples", "1e6").status == 0
    before = files_in("figures")
    assert cli("figure", "3", "--samples", "1e7").status == 2 and files_in("figures") == before
    assert "9e6 samples to go" in cli("figure", "3", "--samples", "1e7", "--resume").err
    assert "1e7 samples, seed 1" in saved_figures[-1][0].texts[0].get_text()


def test_sampled_maps_show_what_was_over_budget(cli, monkeypatch):
    monkeypatch.setattr(catalogue, "MAP_SIDE", 3)
    assert cli("figure", "4", "--method", "sample", "--samples", "1e5").status == 0
    assert set(pd.read_csv("figures/figure4b-map.csv")["status"]) == {"sampled", "over budget"}


def test_maps_are_40_by_40():
    axes = [values for maps in catalogue.MAPS.values() for each in maps for values in each.axes.values()]
    assert [values.size for values in axes] == [40] * 8


def test_a_figure_uses_the_run_that_another_has_left_and_no_other(cli):
    assert cli("figure", "1", "--samples", "1e5").status == 0
    assert cli("figure", "5", "--samples", "1e5", "--seed", 2).status == 2
    done = cli("figure", "5", "--samples", "1e5")
    assert done.status == 0 and "to go" not in done.err
