"""One self-contained HTML page about a fit."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Hashable
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import __version__, plots
from ..models.aliases import AnyFit
from ..prediction.protocols import (
    Predictor,
    held_out_of,
    left_out_table,
    predictor_of,
    predictors_of,
)
from ..studies.comparison import compare

_MOST_PROFILES = 6
_FOLDS = 5
_MOST_OUTPUTS = 6
_POSTERIOR_COLUMNS = ["median", "lower", "upper", "ess_bulk", "r_hat"]


def page(fit: AnyFit, title: str, seed: int | None) -> str:
    """The fit beside the other kind, which is computed here from the same model."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        predictors_of(fit).check()
        plug_in = fit.model.fit_mle() if fit.method == "nuts" else fit
        posterior = fit if fit.method == "nuts" else fit.model.sample(seed=seed)
        fits = {plug_in.method.upper(): plug_in, "posterior": posterior}
        outputs = _outputs(fit)
        folds, scores = _scores(fits)
        verdicts = [_verdict(fit, name, folds, label) for name, label in outputs.items()]
        figures = _figures(fits, outputs)
        leading = {
            f"Each run's {label}, predicted from the other runs": _image(
                plots.predicted, fit, output=name
            )
            for name, label in outputs.items()
        }
    runs = {}
    for name, label in outputs.items():
        runs[label] = _in_all_rows(fit, predictor_of(fit, name), predictor_of(fit, name).y)
        suffix = f" of {label}" if len(outputs) > 1 else ""
        for method, method_fit in fits.items():
            predictor = predictor_of(method_fit, name)
            for column, values in _left_out(method_fit, name, folds).items():
                runs[f"{method} {column}{suffix}"] = _in_all_rows(fit, predictor, values.to_numpy())
    estimates = plug_in.summary().rename(columns={"estimate": plug_in.method.upper()})
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True).render(
        title=title,
        version=__version__,
        verdicts=verdicts,
        model=[line.strip() for line in repr(fit.model).splitlines()],
        headlines=[*_headlines(plug_in), *_headlines(posterior)],
        warnings=dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning),
        folds=folds,
        scores=scores,
        parameters=estimates.join(posterior.summary()[_POSTERIOR_COLUMNS], how="right"),
        runs=pd.DataFrame(runs).set_axis(fit.model.X.index),
        leading=leading,
        figures=figures,
    )


def _headlines(fit: AnyFit) -> list[str]:
    """One for each component."""
    return repr(fit).splitlines()[: len(getattr(fit, "components", [fit]))]


def _outputs(fit: AnyFit) -> dict[Hashable, str]:
    """Those to show, with their labels."""
    predictors = predictors_of(fit)
    if predictors.is_distribution:
        return {level: f"{level:.0%} quantile" for level in (0.1, 0.5, 0.9)}
    names = list(predictors.by_output)
    step = math.ceil(len(names) / _MOST_OUTPUTS)
    return {name: str(name) for name in names[::step]}


def _scores(fits: dict[str, AnyFit]) -> tuple[int | None, pd.DataFrame]:
    """In folds that are fitted anew, or by leave-one-out if the runs do not allow that."""
    try:
        return _FOLDS, compare(fits, folds=_FOLDS)
    except ValueError:
        return None, compare(fits)


def _left_out(fit: AnyFit, output: Hashable, folds: int | None) -> pd.DataFrame:
    predictor, held_out = predictor_of(fit, output), held_out_of(fit, folds)
    name = next(n for n, each in predictors_of(fit).by_output.items() if each is predictor)
    return pd.DataFrame(left_out_table(held_out[name], 0.95), columns=predictor.columns)


def _in_all_rows(fit: AnyFit, predictor: Predictor, values: np.ndarray) -> np.ndarray:
    """With NaN in the rows that have other outputs, but not this one."""
    gaps = [output.missing for output in predictors_of(fit).by_output.values()]
    if predictor.missing is None:
        return values
    spread = np.full(len(predictor.missing.present), np.nan)
    spread[predictor.missing.present] = values
    return spread[np.any([gap.present for gap in gaps if gap], axis=0)] if all(gaps) else spread


def _verdict(fit: AnyFit, output: Hashable, folds: int | None, label: str) -> str:
    predictor, table = predictor_of(fit, output), _left_out(fit, output, folds)
    y = predictor.y
    if not np.ptp(y):
        return f"The {label} is the same in every run."
    r2 = 1 - np.mean((y - table["mean"]) ** 2) / y.var()
    covered = np.mean(np.maximum(table["lower"] - y, y - table["upper"]) <= 1e-14 * np.abs(y).max())
    grades = {0.95: "well", 0.75: "fairly well", 0.5: "only roughly"}
    grade = next((words for least, words in grades.items() if r2 >= least), "poorly")
    margin = 2 * np.sqrt(0.95 * 0.05 / len(predictor.geometry.runs))
    judgement = "so they are too narrow" if covered < 0.95 - margin else "which is as it should be"
    advice = " Add runs or replicates, or look for a missing input." if r2 < 0.75 else ""
    method = "cross-validated" if folds else "leave-one-out"
    return (
        f"This fit predicts {label} {grade}: its {method} R² is {min(r2, 0.999):.3f}. "
        f"Its 95% intervals hold {covered:.0%} of the responses, {judgement}.{advice}"
    )


def _figures(fits: dict[str, AnyFit], outputs: dict[Hashable, str]) -> dict[str, str]:
    plug_in, posterior = fits.values()
    predictors = predictors_of(posterior)
    runs = predictors.geometry.runs
    X = posterior.model.X
    figures = {
        f"Leave-one-out errors in {label}": _image(plots.loo, fits, output=name)
        for name, label in outputs.items()
    }
    figures["Leave-one-out coverage against the nominal level"] = _image(plots.coverage, fits)
    if predictors.is_single:
        figures["The posterior of theta, with the plug-in estimate"] = _image(
            plots.theta, posterior, plug_in
        )
    for name in [*runs.numbers, *runs.of_kind("category"), *runs.distributions][:_MOST_PROFILES]:
        for output, label in [*outputs.items()][:3]:
            figures[f"The {label} along {name}"] = _image(plots.profile, fits, name, output=output)
    for name in runs.distributions:
        figures[f"The training distributions of {name}"] = _image(plots.cdfs, X, name)
    for name in runs.of_kind("joint distribution"):
        figures[f"The first training distributions of {name}"] = _image(plots.clouds, X, name)
    if predictors.is_single:
        for name in predictor_of(plug_in).alphas():
            caption = f"alpha: what each value of {name} adds to the trend"
            figures[caption] = _image(plots.alpha, fits, name)
    return figures


def _image(plot: Callable[..., Axes], *arguments: Any, **options: Any) -> str:
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    plot(*arguments, **options, ax=figure.subplots())
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
