"""Empty responses, and runs that fail."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import bayeswass as bw
from bayeswass.cli import main

SQUARE = bw.Space({"a": bw.Interval(0, 1), "b": bw.Interval(0, 1)})
X, NEW = SQUARE.sample(60, seed=0), SQUARE.sample(400, seed=1)


def fails(X):
    return X["a"] + X["b"] > 1.37  # A fifth of the square.


def cost(X):
    return (np.sin(2 * X["a"] - X["b"]) ** 2 - X["a"] - X["b"]).where(~fails(X))


@pytest.fixture(scope="module")
def failing():
    return bw.WassersteinGP(X, cost(X), missing="failed").fit_map()


def test_the_error_names_both_options():
    for make in (bw.WassersteinGP, bw.MultiOutputGP, bw.emulate):
        with pytest.raises(ValueError, match=r'in row \d.*missing="skip".*missing="failed"'):
            make(X, cost(X))
    with pytest.raises(ValueError, match="empty in every row"):
        bw.WassersteinGP(X, np.full(60, np.nan), missing="skip")
    with pytest.raises(ValueError, match="infinite in row"):
        bw.WassersteinGP(X, cost(X).fillna(np.inf), missing="skip")


def test_skipping_is_dropping(tmp_path):
    y, kept = cost(X), ~fails(X)
    se = pd.Series(0.01, X.index).where(kept)
    skipped = bw.WassersteinGP(X, y, noise=se, missing="skip").fit_map()
    table = bw.WassersteinGP(X[kept], y[kept], noise=0.01).fit_map().predict(NEW[:9] / 2)
    skipped.save(tmp_path / "fit.nc")
    for fit in (skipped, bw.load(tmp_path / "fit.nc")):
        assert_frame_equal(fit.predict(NEW[:9] / 2), table)
        assert fit.loo().index.equals(X.index[kept])
        assert f"{(~kept).sum()} without a response" in repr(fit)


def test_where_runs_fail_is_learned_and_saved(failing, tmp_path):
    table = failing.predict(NEW)
    assert np.mean((table["p_fail"] > 0.5) == fails(NEW)) > 0.93
    failing.save(tmp_path / "fit.nc")
    assert_frame_equal(bw.load(tmp_path / "fit.nc").predict(NEW), table)


def test_with_no_failure_the_chance_is_zero():
    fit = bw.WassersteinGP(X, np.sin(3 * X["a"]), missing="failed").fit_map()
    assert not fit.predict(NEW)["p_fail"].any()


def test_the_studies_say_how_much_fails(failing):
    with pytest.warns(UserWarning, match=r"About \d\d% of these runs fail"):
        indices = bw.sobol(failing, SQUARE, seed=0, n=512)
    kept = bw.history_match(failing, -0.5, 0.1, SQUARE, 1000, seed=0)
    assert_allclose([table.attrs["failing_share"] for table in (indices, kept)], 0.2, atol=0.06)
    assert kept["p_fail"].between(0, 1).all()


def test_suggestions_keep_away_from_failures(failing):
    blind = bw.WassersteinGP(X, cost(X), missing="skip").fit_map()
    failed = [fails(bw.suggest(fit, SQUARE, 4, seed=0)).sum() for fit in (failing, blind)]
    assert failed[0] <= 2 and failed[1] == 4


def test_each_output_has_its_own_gaps(tmp_path):
    Y = pd.DataFrame(
        {"cost": cost(X), "size": np.exp(X["a"]), "late": (X["b"] ** 3).where(X["a"] > 0.2)}
    )
    Y["twice"] = np.cos(Y["cost"])
    missing = {"cost": "failed", "twice": "failed", "late": "skip"}
    fit = bw.MultiOutputGP(X, Y, missing=missing).fit_map()
    table = fit.predict(NEW)
    assert [name for name, column in table if column == "p_fail"] == ["cost", "twice"]
    assert_allclose(table["size", "mean"], np.exp(NEW["a"]), rtol=1e-3)
    assert_frame_equal(fit.model.Y, Y)
    assert_frame_equal(fit.loo().xs("mean", axis=1, level=1).isna(), Y.isna())
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(bw.load(tmp_path / "fit.nc").predict(NEW), table)
    truth = pd.DataFrame({"cost": cost(NEW), "size": np.exp(NEW["a"])})
    assert (bw.compare([fit], NEW, truth)["rmse"] < 0.05).all()


def test_a_distribution_may_be_missing():
    Y = pd.Series([stats.uniform(a, 1 + b) for a, b in X.to_numpy()]).where(~fails(X))
    table = bw.MultiOutputGP(X, Y, missing="failed").fit_map().predict({"a": [0.2, 0.9], "b": 0.9})
    assert table["p_fail"].round().tolist() == [0, 1]
    assert_allclose(table["mean"][0].mean(), 1.15, rtol=1e-3)


def test_the_command_line(tmp_path, capsys):
    runs, fit = str(tmp_path / "runs.csv"), str(tmp_path / "fit.nc")
    share = np.random.default_rng(0).binomial(40, 0.1 + 0.8 * X["a"])
    bw.write_runs(X.assign(hits=pd.Series(share).where(~fails(X))), runs)
    command = ["fit", runs, "--response", "hits", "--out", fit, "--method", "map"]
    assert main(command) == 1 and "--missing failed" in capsys.readouterr().err
    command += ["--missing", "failed", "--family", "binomial"]
    assert main(command) == 1 and "range with --bounds" in capsys.readouterr().err
    assert main([*command, "--bounds", "0", "40"]) == 0
    assert "binomial family" in capsys.readouterr().out
    assert main(["predict", fit, runs]) == 0
    assert capsys.readouterr().out.startswith("mean,sd,lower,upper,p_fail\n")
