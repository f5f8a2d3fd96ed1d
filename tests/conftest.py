import json
import os
import sys
from pathlib import Path

import pandas as pd
import pytest

os.environ["MPLBACKEND"] = "agg"

from reference import SPACE, respond, stated

import bayeswass as bw
from bayeswass.inference import compat  # noqa: F401  Imports ArviZ without its announcement.


@pytest.fixture(scope="session")
def known():
    """The reference values for kriging, with their runs as tables."""
    answers = json.loads((Path(__file__).parent / "known_answers.json").read_text())["kriging"]
    for table, prefix in (("X", ""), ("new", "new_")):
        mus = [stated(spec) for spec in answers[f"{prefix}mu"]]
        answers[table] = pd.DataFrame({"x": answers[f"{prefix}x"], "mu": mus})
    return answers


@pytest.fixture(scope="session")
def model():
    X = SPACE.sample(30, seed=0)
    return bw.WassersteinGP(X, respond(X))


@pytest.fixture(scope="session")
def mle(model):
    return model.fit_mle()


@pytest.fixture(scope="session")
def posterior(model):
    return model.sample(seed=0, progressbar=False)


@pytest.fixture(params=["mle", "posterior"])
def fit(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def uncompiled():
    """Run PyTensor graphs in Python, which for a few evaluations beats compiling them."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
