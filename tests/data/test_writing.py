"""New data in, and the same data out with results beside them."""

import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from loosjax.data.files import writing
from loosjax.data.observations import Encoding
from loosjax.data.reading import read_new
from loosjax.errors import InputError
from tests.data import stations

NEW = """\
id;lon;lat;höhe m;soil;=note;mean
007;10,50;-60;100;löss;=1+1;5
010;11;61;NA;clay;@home;6
"""
MEAN = {"mean": np.array([1.5, np.nan])}


@pytest.fixture(scope="module")
def fitted():
    saved = json.dumps(stations.check(stations.frame()).encoding.to_json())
    return Encoding.from_json(json.loads(saved))


@pytest.fixture
def new(fitted, tmp_path):
    return read_new(fitted, stations.save(tmp_path, NEW))


def test_new_rows_are_coded_as_the_fit_s_were(new):
    assert_array_equal(new.points, [[10.5, -60], [11, 61]])
    assert_array_equal(new.covariates[0], [1, 100, 1])
    assert_array_equal(new.usable, [True, False])
    assert "row 3" in new.warnings[0]
    table = new.layout.attach(MEAN)
    assert table.iloc[0].tolist() == ["007", 10.5, -60, 100, "löss", "=1+1", 5, 1.5]
    assert table.columns[-1] == "mean_fit"


@pytest.mark.parametrize(
    ("old", "wrong", "cause"),
    [
        ("clay", "peat", "never saw: 'peat'.*'clay', 'löss'"),
        ("lon;lat", "x;y", "lon, lat.*--coords"),
        ("100", "high", "'high' in row 2"),
    ],
)
def test_bad_new_data(fitted, old, wrong, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_new(fitted, stations.save(tmp_path, NEW.replace(old, wrong)))


def test_csv_keeps_cells_and_style_but_runs_nothing(new, tmp_path):
    new.layout.write(tmp_path / "out.csv", MEAN)
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        header, first, second = csv.reader(file, delimiter=";")
    assert header[-3:] == ["'=note", "mean", "mean_fit"]
    assert first == ["007", "10,50", "-60", "100", "löss", "'=1+1", "5", "1,5"]
    assert second[3:] == ["NA", "clay", "'@home", "6", ""]


def test_excel_text_stays_text(new, tmp_path):
    new.layout.write(tmp_path / "out.xlsx", MEAN)
    row = openpyxl.load_workbook(tmp_path / "out.xlsx").active[2]
    assert [c.value for c in row] == ["007", 10.5, -60, 100, "löss", "=1+1", 5, 1.5]
    assert "".join(cell.data_type for cell in row) == "snnnssnn"


def test_parquet_and_netcdf(new, tmp_path):
    new.layout.write(tmp_path / "out.parquet", MEAN)
    assert pd.read_parquet(tmp_path / "out.parquet")["id"].tolist() == ["007", "010"]
    new.layout.write(tmp_path / "out.nc", MEAN, {"mean": "mm"})
    back = xr.load_dataset(tmp_path / "out.nc")
    assert back["mean_fit"].attrs["units"] == "mm" and back["id"][0] == "007"


def test_a_grid_is_written_as_a_long_table(tmp_path):
    grid = xr.Dataset({"mean": (("y", "x"), [[1, 2]])}, {"x": [5, 6], "y": [0]})
    writing.write(grid, tmp_path / "out.tsv.gz")
    back = pd.read_csv(tmp_path / "out.tsv.gz", sep="\t")
    assert back.to_dict("list") == {"y": [0, 0], "x": [5, 6], "mean": [1, 2]}


def test_an_output_is_replaced_only_if_asked_and_only_whole(tmp_path):
    path = stations.save(tmp_path, "old")
    with pytest.raises(InputError, match="exists.*--overwrite"):
        writing.write(stations.frame(), path)
    with pytest.raises(KeyError), writing.atomically(path, overwrite=True) as scratch:
        scratch.write_text("half")
        raise KeyError
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    writing.write(stations.frame(), path, overwrite=True)
    stations.check(path)
    with pytest.raises(InputError, match=r"\.csv"):
        writing.check_output(tmp_path / "out.doc")


def test_the_saved_keys_are_those_of_format_1_and_hold_every_field():
    encoding = stations.check(stations.frame()).encoding
    saved = encoding.to_json()
    assert " ".join(saved) == (
        "kind design space replicates response units id variable_units weights"
    )
    assert " ".join(saved["design"]) == "formula names roles levels state ranges"
    assert " ".join(saved["space"]) == "names units directions central_longitude crs"
    assert " ".join(saved["replicates"]) == "name labels times time_units calendar"
    assert len(saved) == len(vars(encoding))
    for part in ("design", "space", "replicates"):
        assert len(saved[part]) == len(vars(getattr(encoding, part)))
