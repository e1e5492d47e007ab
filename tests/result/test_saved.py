import dataclasses
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import loosjax as lj
from loosjax.cli.documents import of_fit
from loosjax.results.saved.encoding import Encoder, decode, strict
from tests import fits

FROZEN = Path(__file__).with_name("frozen")
"""Fits of the simulated data in tests/fits.py and tests/long_range/fields.py.
Never write them again."""


def rewritten(folder, change):
    path = folder / "changed.fit"
    with (
        zipfile.ZipFile(FROZEN / "stations-1.fit") as old,
        zipfile.ZipFile(path, "w") as new,
    ):
        members = {name: old.read(name) for name in old.namelist()}
        change(document := json.loads(members["fit.json"]))
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            new.writestr(name, content)
    return path


def test_a_new_process_predicts_the_same(tmp_path):
    result = fits.of_stations()
    result.save(tmp_path / "a.fit")
    fits.places().to_csv(tmp_path / "new.csv", index=False)
    command = [sys.executable, "-m", "loosjax", "predict", tmp_path / "a.fit"]
    command += [tmp_path / "new.csv", "-o", tmp_path / "out.csv", "--beta-uncertainty"]
    subprocess.run(command, check=True)
    found = pd.read_csv(tmp_path / "out.csv")
    expected = result.predict(fits.places(), beta_uncertainty=True)
    assert_allclose(found.iloc[:, -4:], expected.iloc[:, -4:], rtol=1e-12)


@pytest.mark.parametrize("fit", [fits.of_stations, fits.of_grid])
def test_a_loaded_fit_reports_the_same_even_if_saved_again(fit, tmp_path):
    result, path = fit(), tmp_path / "a.fit"
    result.save(path)
    with pytest.raises(lj.InputError, match="exists"):
        result.save(path)
    lj.load(path).save(path, overwrite=True)
    loaded = lj.load(path)
    assert loaded.summary() == result.summary() and loaded.warnings == result.warnings
    assert strict(of_fit(loaded._fit, "auto")) == strict(of_fit(result._fit, "auto"))
    assert_allclose(loaded.predict()["mean"], result.predict()["mean"], rtol=1e-12)
    with pytest.raises(lj.InputError, match="fit the model again"):
        loaded.standard_errors("simulation")


def test_format_1_still_opens():
    result = lj.load(FROZEN / "stations-1.fit")
    assert_allclose(result.params["kappa"], 1.337394005850403, rtol=1e-12)
    assert_allclose(
        result.standard_errors()["noise_sd"], 0.0669783605239548, rtol=1e-12
    )
    mean, sd, _ = fits.krige(result, fits.places(), subgrid=False)
    assert_allclose(result.predict(fits.places())[["mean", "sd"]].T, [mean, sd], 1e-8)
    assert result.predict()["row"].tolist() == list(range(1, 121))
    grid = lj.load(FROZEN / "grid-1.fit")
    assert "blocks of about 4" in grid.summary()
    filled = grid.predict()["mean"]
    assert_allclose(filled.sel(time="2020-01-02")[3, 4], 2.637418641086749, rtol=1e-9)


def test_a_refit_in_format_1_still_opens():
    result = lj.load(FROZEN / "two-ranges-1.fit")
    assert isinstance(result.model.field, lj.TwoRangeMatern)
    assert_allclose(result.params["long_kappa"], 0.00685102043760802, rtol=1e-12)
    errors = result.standard_errors()
    assert_allclose(errors["long_kappa"], 0.0020271855468712917, rtol=1e-9)
    assert result.variogram().attrs["refitted"] == ("beta[0]", "kappa", "long_kappa")
    assert "from block means" in result.summary()
    assert_allclose(result.predict()["mean"][12, 22], 285.35493961592863, rtol=1e-9)


def test_parts_that_a_later_release_may_add_are_ignored(tmp_path):
    def extend(saved):
        encoding = saved["data"]["encoding"]
        parts = [encoding[name] for name in ("design", "space", "replicates")]
        for part in (saved, saved["fit"], saved["data"], encoding, *parts):
            part["later"] = 1

    assert lj.load(rewritten(tmp_path, extend)).converged


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda saved: saved.update(version=4), "format version 4.*Upgrade"),
        (lambda saved: saved.update(format="other"), "not a saved fit"),
        (lambda saved: saved.pop("y"), "damaged.*lacks 'y'"),
        (lambda saved: saved.update(y={"array": 1}), "damaged"),
        (lambda saved: saved["model"].update({"class": "load"}), "class 'load'"),
        (lambda saved: saved["model"]["arguments"].update(link=1), "argument 'link'"),
        (
            lambda saved: saved["data"]["encoding"]["design"].update(
                formula="rain ~ open('x')"
            ),
            "damaged",
        ),
    ],
)
def test_a_newer_or_altered_file_is_refused(change, cause, tmp_path):
    with pytest.raises(lj.InputError, match=cause):
        lj.load(rewritten(tmp_path, change))


def test_a_damaged_file_is_refused_or_gives_the_right_values(tmp_path):
    whole, path = (FROZEN / "stations-1.fit").read_bytes(), tmp_path / "a.fit"
    expected = lj.load(FROZEN / "stations-1.fit")
    for k in np.random.default_rng(0).integers(len(whole), size=30):
        path.write_bytes(whole[:k])
        with pytest.raises(lj.InputError, match="cut short|not a saved fit"):
            lj.load(path)
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 4]) + whole[k + 1 :])
        try:
            found = lj.load(path)
        except lj.InputError:
            continue
        assert found.summary() == expected.summary()
        assert_array_equal(found._fit.problem.y, expected._fit.problem.y)


def test_values_come_back_as_they_went():
    encode, matrix = Encoder(), sp.random_array((3, 4), density=0.5, rng=0)
    given = {"array": (1, np.inf, ["a", None]), "W": matrix, "holdout": lj.Buffer(2)}
    text = json.dumps(encode(given), allow_nan=False)
    found = decode(json.loads(text), encode.arrays.__getitem__)
    assert found["array"] == given["array"] and found["holdout"].radius == 2
    assert_array_equal(found["W"].toarray(), matrix.toarray())


def test_a_users_own_covariance_is_refused_and_a_score_keeps_its_name(tmp_path):
    def bell(a, b):
        return jnp.exp(-jnp.sum((a - b) ** 2))

    result = fits.of_grid()
    problem = dataclasses.replace(result._fit.problem, model=lj.Dense(bell, [0.0, 1.0]))
    with pytest.raises(lj.InputError, match="uses bell"):
        lj.Result(dataclasses.replace(result._fit, problem=problem)).save(
            tmp_path / "a.fit"
        )
    assert not list(tmp_path.iterdir())
    loaded = lj.load(
        rewritten(tmp_path, lambda saved: saved["fit"].update(score="own"))
    )
    with pytest.raises(lj.InputError, match="only the name was saved"):
        loaded.influence()
