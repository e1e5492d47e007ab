import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import loosjax as lj
from loosjax.cli.main import main
from tests import cases
from tests.long_range import fields

X, Y = cases.gridded()


@pytest.fixture
def path(tmp_path):
    height = X[:, 1].reshape(12, 10)
    variables = {
        "t": (("lon", "time", "lat"), Y.reshape(40, 12, 10).transpose(2, 0, 1)),
        "height": (("lat", "lon"), height),
        "holes": (("lat", "lon"), np.where(height > 1, np.nan, height)),
    }
    dataset = xr.Dataset(variables, {"lat": cases.AXES[0], "lon": cases.AXES[1]})
    dataset.to_netcdf(tmp_path / "grid.nc")
    return str(tmp_path / "grid.nc")


def test_json_gives_the_fit_of_the_arrays(path, capsys):
    assert (
        main(["fit", path, "--formula", "t ~ height", "--fix", "kappa=2", "--json"])
        == 0
    )
    output = capsys.readouterr()
    found = json.loads(output.out)
    expected = lj.fit(cases.direct(X, kappa=2.0), Y, fixed="kappa")
    assert_allclose(cases.flat(found["params"]), cases.flat(expected.params))
    assert_allclose(
        found["standard_errors"]["beta"], expected.standard_errors()["beta"]
    )
    assert found["standard_errors"]["kappa"] is None
    assert found["converged"] is True and found["warnings"] == []
    assert "step 1" in output.err


def test_a_fit_that_does_not_converge_exits_with_1(path, capsys):
    assert main(["fit", path, "--formula", "t ~ height", "--max-steps", "0"]) == 1
    assert "NOT CONVERGED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--formula", "T ~ 1"], "Did you mean 't'"),
        (["--formula", "t ~ holes"], "'holes' is NaN"),
        (["--formula", "t ~ log(height)"], "log(height) is NaN"),
        (["--formula", "t ~ height + I(2 * height)"], "height, I(2 * height)"),
        (["--formula", "t ~ 1", "--score", "brier"], "crps"),
    ],
)
def test_bad_input_exits_with_2_and_the_cause(path, arguments, cause, capsys):
    assert main(["fit", path, *arguments]) == 2
    output = capsys.readouterr()
    assert cause in output.err and not output.out


def test_the_demo_prints_a_summary(capsys):
    assert main(["demo"]) == 0
    summary = capsys.readouterr().out
    assert "converged in" in summary and "Open Government Licence" in summary


def test_help_needs_no_jax_and_jax_imported_later_has_64_bits():
    program = (
        "import sys, loosjax.cli.main as cli; cli.parser().format_help();"
        "assert 'jax' not in sys.modules;"
        "import jax; assert jax.config.jax_enable_x64"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize(
    ("flags", "refitted"), [([], True), (["--no-long-range"], False)]
)
def test_long_distances_are_refitted_unless_a_flag_forbids_it(
    flags, refitted, tmp_path, capsys
):
    fields.dataset(t=fields.exponential(1)[0]).to_netcdf(path := tmp_path / "a.nc")
    assert main(["fit", str(path), "--formula", "t ~ 1", "--json", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["long_distances"]["failed"]
    assert ("long_kappa" in found["params"]) == refitted != bool(found["warnings"])
