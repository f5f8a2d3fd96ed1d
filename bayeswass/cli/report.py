"""One self-contained HTML page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from .. import __version__, plots
from ..studies.comparison import compare
from ..surrogates.protocol import as_surrogate

_MOST_PROFILES = 6
_SHOWN = ["median", "lower", "upper", "ess_bulk", "r_hat"]


def page(fit: Any, title: str, seed: int | None) -> str:
    """The fit beside the other kind, which is computed here from the same model."""
    model, training = fit.model, as_surrogate(fit).geometry.runs
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        plug_in = model.fit_mle() if fit.method == "nuts" else fit
        posterior: Any = fit if fit.method == "nuts" else model.sample(seed=seed)
        if fit.method == "nuts":
            as_surrogate(posterior).check()
        fits = {plug_in.method.upper(): plug_in, "posterior": posterior}
        scores = compare(fits)
        figures = {
            "Leave-one-out errors": _image(plots.loo, fits),
            "Leave-one-out coverage against the nominal level": _image(plots.coverage, fits),
            "The posterior of theta, with the plug-in estimate": _image(
                plots.theta, posterior, plug_in
            ),
        }
        for name in list(training.numbers)[:_MOST_PROFILES]:
            caption = f"The response along {name}, with the other inputs central"
            figures[caption] = _image(plots.profile, fits, name)
        for name in training.distributions:
            figures[f"The training distributions of {name}, darker for a lower mean"] = _image(
                plots.cdfs, model.X, name
            )
            if name in as_surrogate(plug_in).alphas():
                figures[f"alpha: what each value of {name} adds to the trend"] = _image(
                    plots.alpha, fits, name
                )
    estimates = plug_in.summary().rename(columns={"estimate": plug_in.method.upper()})
    runs = pd.concat({name: own.loo() for name, own in fits.items()}, axis=1)
    runs.columns = [" ".join(column) for column in runs.columns]
    runs.insert(0, "response", model.y.to_numpy())
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True).render(
        title=title,
        version=__version__,
        model=repr(model),
        headlines=[repr(own).splitlines()[0] for own in fits.values()],
        warnings=dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning),
        scores=scores,
        parameters=estimates.join(posterior.summary()[_SHOWN], how="right"),
        runs=runs,
        figures=figures,
    )


def _image(plot: Callable[..., Any], *arguments: Any) -> str:
    figure, buffer = Figure(figsize=(5.2, 3.6), layout="constrained"), io.BytesIO()
    plot(*arguments, ax=figure.subplots())
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
