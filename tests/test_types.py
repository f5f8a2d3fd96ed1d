"""What a type checker makes of a user's program."""

import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]

PROGRAM = """
from typing import assert_type

import numpy as np
import pandas as pd
from scipy import stats

import bayeswass as bw

space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1)})
X = bw.design.lh_type(space, 20)
y = np.arange(20.0)
model = bw.WassersteinGP(X, y, kernel="matern52", noise="estimate", log=["x"])
fit = bw.emulate(X, pd.Series(y), metric="learned", noise=0.1, seed=0)

assert_type(fit, bw.PosteriorFit)
assert_type(bw.emulate(X, y, method="map"), bw.PluginFit)
assert_type(bw.emulate(X, np.ones((20, 3)), components=2), bw.MultiOutputFit)
assert_type(model.fit_mle(), bw.PluginFit)
assert_type(bw.calibrate(fit, None, [1.0], {"x": bw.Interval(0, 1)}), bw.Calibration)
fit.predict({"x": 0.5, "mu": stats.uniform()})
bw.compare({"posterior": fit, "mle": model.fit_mle()})
bw.compare([fit, model.fit_mle()], X, y)

fit.predcit(X)  # wrong
bw.emulate(X, y, kernal="gaussian")  # wrong
bw.MultiOutputGP(X, X, kernal="gaussian")  # wrong
bw.emulate(X, y, kernel="matern")  # wrong
bw.WassersteinGP(X, y, kernel="rbf")  # wrong
bw.sobol(model, space)  # wrong
bw.suggest(model, space)  # wrong
bw.compare([model])  # wrong
bw.plots.loo(model)  # wrong
"""


@pytest.fixture
def rejected_lines(tmp_path_factory, monkeypatch):
    from mypy import api

    monkeypatch.setenv("MYPYPATH", str(ROOT))
    cache = tmp_path_factory.getbasetemp() / "mypy"
    settings = ["--config-file", ROOT / "pyproject.toml", "--cache-dir", cache]

    def check(program):
        flags = ["--allow-untyped-defs", "--check-untyped-defs", "--follow-imports=silent"]
        path = tmp_path_factory.mktemp("user") / "program.py"
        path.write_text(program, "utf-8")
        report, failure, _ = api.run([*map(str, settings), *flags, str(path)])
        assert not failure
        return {int(line) for line in re.findall(r"program.py:(\d+): error", report)}, report

    return check


def test_mistakes_are_rejected_and_nothing_else(rejected_lines):
    wrong = {n for n, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    rejected, report = rejected_lines(PROGRAM)
    assert rejected == wrong, report


def test_the_readme_example_passes(rejected_lines):
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.S | re.M
    )
    rejected, report = rejected_lines("\n".join(blocks))
    assert blocks and not rejected, report
