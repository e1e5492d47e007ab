"""Every cell runs in this process, which shares what the other tests have compiled."""

import json
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import loosjax as lj

FOLDER = Path(__file__).parents[1] / "notebooks"


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.fixture
def execute(monkeypatch):
    def show():
        plt.gcf().canvas.draw()
        plt.close("all")

    def run(name):
        variables = {"__name__": "__main__"}
        for k, cell in enumerate(code_cells(FOLDER / f"{name}.ipynb")):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", lj.FitWarning)
                exec(compile("".join(cell["source"]), f"cell {k}", "exec"), variables)
        return variables

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setenv("LOOSJAX_QUICK", "1")
    monkeypatch.chdir(FOLDER)
    return run


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda p: p.stem)
def test_each_has_a_test_and_no_output(path):
    assert f"test_{path.stem}" in globals()
    assert not any(cell["outputs"] for cell in code_cells(path))


def test_1_grid(execute):
    found = execute("1_grid")
    assert found["result"].converged and found["gap"].sum() > 50
    assert (found["error"] ** 2).mean() < (
        found["year"].where(found["gap"]) ** 2
    ).mean()


def test_2_stations(execute):
    found = execute("2_stations")
    noise = found["estimates"].loc["noise sd"]
    assert noise["likelihood"] > 3 * noise["truth"]
    assert noise["rcrps"] == pytest.approx(noise["truth"], abs=0.15)
    assert sorted(found["suspects"]["site"]) == sorted(found["faulty"])
    assert found["again"].field.range == pytest.approx(2.0, rel=0.25)


def test_3_own_model(execute):
    found = execute("3_own_model")
    assert found["result"].converged
    for name, value in found["truth"].items():
        estimate = found["result"].params[name]
        assert estimate == pytest.approx(value, abs=0.1)
        assert np.isclose(found["path"][-1][name], estimate, atol=0.01)
    assert np.std(found["learned"].model.field.log_spread() - found["wavy"]) < 0.08


def test_4_paper(execute):
    assert execute("4_paper")["options"].quick
