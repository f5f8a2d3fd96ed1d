"""A fit with more runs is the fit of all of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import QUIET, SPACE, noisy, respond

import bayeswass as bw

X, Y = noisy(40, 0.05)
NEW, ERRORS = SPACE.sample(20, seed=5), np.linspace(0.03, 0.08, 40)
MORE = X[30:].reset_index(drop=True)
CASES = {
    "exact": (respond(X), {"metric": "learned", "kernel": "matern52", "transform": "log"}),
    "estimated": (Y, {"noise": "estimate", "trend": "constant"}),
    "one error": (Y, {"noise": 0.05, "knots": 3}),
    "errors": (Y, {"noise": ERRORS, "knots": 3}),
    "yes or no": (np.median(Y) < Y, {"trend": "constant"}),
    "failed": (np.where(X["x"] > 0.8, np.nan, respond(X)), {"missing": "failed"}),
}


def assert_agree(updated, expected):
    table, wanted = updated.predict(NEW), expected.predict(NEW)
    sd = wanted["sd"] if "sd" in wanted else wanted.xs("sd", axis=1, level=1)
    assert list(table) == list(wanted)
    assert_allclose(table, wanted, atol=0.02 * np.max(sd))


@pytest.mark.parametrize("case", CASES)
def test_a_plug_in_fit(case, tmp_path):
    y, options = CASES[case]
    first, extra = dict(options), {}
    if case == "errors":
        first["noise"], extra = ERRORS[:30], {"noise": ERRORS[30:]}
    bw.WassersteinGP(X[:30], y[:30], **first).fit_map().save(tmp_path / "fit.nc")
    fit = bw.load(tmp_path / "fit.nc")
    before, updated = fit.predict(NEW), fit.update(MORE, y[30:], **extra)
    expected = bw.WassersteinGP(X, y, **options).fit_map()
    assert_agree(updated, expected)
    assert repr(updated.model) == repr(expected.model) and updated.model.X.equals(expected.model.X)
    assert fit.predict(NEW).equals(before)


def test_a_posterior_keeps_its_draws(posterior):
    updated = posterior.update(MORE, respond(MORE), **QUIET)
    assert updated.idata.posterior["sigma2"].shape == posterior.idata.posterior["sigma2"].shape
    assert_allclose(updated.predict(MORE)["mean"], respond(MORE), atol=1e-4)


def test_a_fit_from_emulate_keeps_its_choices_and_is_validated_again():
    fit = bw.emulate(X[:30], respond(X[:30]), method="map", progressbar=False)
    runs = bw.run_design(bw.simulators.function_ii, MORE)
    before, after = (repr(each.model).splitlines() for each in (fit, fit.update(MORE, runs)))
    assert before[2:] == after[2:] and "40 runs" in after[0]
    assert before[1] != after[1] and after[1].startswith("  Cross-validated")


def test_the_table_of_run_design_serves_a_response_with_a_name():
    fit = bw.WassersteinGP(X[:30], pd.Series(Y[:30], name="wait"), noise=ERRORS[:30]).fit_map()
    runs = pd.DataFrame({"y": Y, "se": ERRORS})[30:]
    assert_agree(fit.update(X[30:], runs), bw.WassersteinGP(X, Y, noise=ERRORS).fit_map())


def test_several_outputs_with_a_new_gap():
    table = pd.DataFrame({"u": respond(X), "v": np.exp(X["x"]), "w": (X["x"] - 0.3).clip(0)})
    table.loc[35, "v"] = np.nan
    options = {"transform": {"v": "log"}, "bounds": {"w": (0, None)}, "missing": "skip"}
    fit = bw.MultiOutputGP(X[:30], table[:30], **options).fit_map()
    updated = fit.update(X[30:], table[30:])
    assert updated.model.Y.equals(table)
    assert_agree(updated, bw.MultiOutputGP(X, table, **options).fit_map())


def test_mistakes(mle):
    known = bw.WassersteinGP(X, Y, noise=ERRORS).fit_map()
    for fit, arguments, options, message in [
        (known, (NEW, respond(NEW)), {}, "give the new runs' as noise="),
        (mle, (NEW, respond(NEW)), {"noise": 0.1}, "leave noise out"),
        (mle, (NEW, [1.0, 2.0]), {}, "each of the 20"),
        (mle, (NEW[["x"]], respond(NEW)), {}, "lacks column 'mu'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.update(*arguments, **options)
