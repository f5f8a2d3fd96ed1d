"""What each command does."""

from __future__ import annotations

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import bayeswass as bw

from ..distributions.distribution import vertices
from ..inputs.columns import finite, holds_objects
from ..inputs.runs import as_runs
from ..io.runs import write_csv
from ..io.spaces import read_space
from ..multioutput.responses import LEVELS, has_several, quantile_table
from ..prediction.protocols import predictors_of
from ..spaces.space import Space, varying
from ..support import checks
from ..support.atomic import replacing
from ..support.messages import listing, worded
from ..support.progress import progress
from .flags import as_flag

if TYPE_CHECKING:
    from ..models.aliases import AnyFit

_STUDIES = 10
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".toml")
_NO_INPUT = re.compile(r"(?i)se|std[ _]?err(or)?|standard[ _]error|run|id|index|seed")


def in_flags(message: object) -> object:
    """An error or a warning, with remedies such as ``noise="estimate"`` put as flags."""
    return worded(message, as_flag)


def design(options: Namespace) -> None:
    space = _space(options)
    runs = bw.design.lh_type(space, options.runs, options.criterion, seed=_seed(options))
    _write_new_runs(runs, options)


def suggest(options: Namespace) -> None:
    result = bw.load(options.fit)
    space = _space(options)
    predictors = predictors_of(result)
    avoid = None
    if options.avoid:
        if options.out:
            _destination(options.out, options.avoid, ())
        avoid = bw.read_runs(options.avoid, [*predictors.geometry.inputs, *predictors.by_output])
        if responses := [name for name in predictors.by_output if name in avoid]:
            avoid = avoid[avoid[responses].isna().any(axis=1)]

    def output(name: str) -> str | float:
        return float(name) if predictors.is_distribution else name

    runs = bw.suggest(
        result,
        space,
        options.runs,
        options.goal,
        _seed(options),
        avoid=avoid,
        output=options.output and output(options.output),
        constraints={
            output(name): _ends(ends, "--constraint") for name, *ends in options.constraint
        },
    )
    _write_new_runs(runs, options)


def sobol(options: Namespace) -> None:
    write_csv(bw.sobol(bw.load(options.fit), read_space(options.space), _seed(options)), sys.stdout)


def calibrate(options: Namespace) -> None:
    result, space = bw.load(options.fit), read_space(options.space)
    predictors = predictors_of(result)
    names = list(predictors.by_output)
    if predictors.is_distribution:
        names = [result.model.Y.name] if isinstance(result, bw.MultiOutputFit) else []
    field = _read(options, [*predictors.geometry.inputs, *names, options.noise])
    if not (observed := [name for name in names if name in field]):
        raise ValueError(f"{options.runs} has none of the outputs {listing(names)}.")
    unknown = {name: part for name, part in space.items() if name not in field}
    if not varying(unknown):
        raise ValueError(
            f"{options.runs} gives every input that varies in {options.space}, so nothing is "
            "unknown. Remove the columns of the inputs to infer."
        )
    noise: Any = _noise(options.noise, field)
    if noise == "column":
        has_errors = options.noise == "se" and all(f"{name} se" in field for name in observed)
        if options.noise not in field and not has_errors:
            raise ValueError(
                f"--noise takes none, estimate, a number or a column, not {options.noise!r}."
            )
        noise = field.get(options.noise, field)
    y = field[observed[0] if predictors.is_single or predictors.is_distribution else observed]
    calibration = bw.calibrate(
        result,
        field,
        y,
        unknown,
        noise,
        _seed(options),
        discrepancy=options.discrepancy,
        draws=options.draws,
    )
    write_csv(calibration.summary(options.level), sys.stdout)
    p_value = calibration.check().attrs["p_value"]
    print(f"The posterior predictive p-value is {p_value:.2g}.", file=sys.stderr)


def fit(options: Namespace) -> None:
    out = _destination(options.out, options.runs, _TABLES)
    seed = _seed(options)
    X, y, noise = _training(options)
    settings: dict[str, Any] = {
        "kernel": options.kernel,
        "trend": options.trend,
        "metric": options.metric,
        "transform": None if options.transform == "none" else options.transform,
        "noise": noise,
        "family": options.family,
    }
    given = getattr(options, "given", [])
    if options.auto:
        if "draws" in given:
            raise ValueError("--auto chooses the number of draws itself; leave --draws out.")
        settings = {name: value for name, value in settings.items() if name in given}
    optional = {"knots": options.knots, "separable": options.separable or None, "log": options.log}
    optional |= {
        "bounds": options.bounds and _ends(options.bounds, "--bounds"),
        "missing": options.missing,
    }
    settings |= {name: value for name, value in optional.items() if value is not None}
    result: AnyFit
    if options.auto:
        result = bw.emulate(
            X, y, method=options.method, seed=seed, sampler=options.sampler, **settings
        )
    else:
        model_class = bw.MultiOutputGP if has_several(y) else bw.WassersteinGP
        model = model_class(X, y, **settings)
        if options.method == "nuts":
            result = model.sample(options.draws, seed=seed, sampler=options.sampler)
        elif options.method == "map":
            result = model.fit_map()
        else:
            result = model.fit_mle()
    result.save(out)
    print(result)


def _ends(texts: Sequence[str], flag: str) -> tuple[float | None, float | None]:
    try:
        low, high = (None if text.lower() == "none" else float(text) for text in texts)
    except ValueError:
        raise ValueError(f"{flag} takes two numbers or none, not {listing(texts)}.") from None
    return low, high


def _training(
    options: Namespace,
) -> tuple[pd.DataFrame, pd.DataFrame | pd.Series, pd.Series | float | str | None]:
    """The inputs, the responses and the noise."""
    responses = list(dict.fromkeys(options.response))
    table = _read(
        options, [*responses, *options.ignore, *options.input, options.noise, *(options.log or [])]
    )
    noise = _noise(options.noise, table)
    non_inputs = [*responses, *options.ignore]
    if noise == "column":
        non_inputs.append(options.noise)
    if missing := [name for name in non_inputs + options.input if name not in table.columns]:
        present = listing(table.columns, 12)
        message = f"{options.runs} has no column {listing(missing)}; it has {present}."
        if options.noise in missing:
            message += " --noise takes none, estimate, varying, a number or a column."
        raise ValueError(message)
    for name in responses:
        empty = table[name].isna()
        if empty.any() and options.missing == "error":
            problem = f"{name!r} is empty in run {listing(table.index[empty])}"
            if not options.skip_missing:
                raise ValueError(
                    f"{problem}. Fill it in, or pass --skip-missing to drop those runs, --missing "
                    "skip to leave them out for that response, or --missing failed to learn where "
                    "runs fail."
                )
            checks.warn(f"{problem}; those runs are left out.")
            table = table[~empty]
        if not holds_objects(table[name]):
            finite(table[name], f"The response {name!r}", gaps=True)
    if both := [name for name in options.input if name in non_inputs]:
        raise ValueError(f"{listing(both)} cannot be an --input as well.")
    X = (
        table[list(dict.fromkeys(options.input))]
        if options.input
        else table.drop(columns=non_inputs)
    )
    error_columns = [f"{name} se" for name in responses]
    suspects = [
        name for name in X.columns if _NO_INPUT.fullmatch(str(name)) or name in error_columns
    ]
    if suspects and not options.input:
        checks.warn(
            f"{listing(suspects)} is taken for an input; see --input, --ignore and --noise."
        )
    y = table[responses if len(responses) > 1 else responses[0]]
    return X, y, table[options.noise] if noise == "column" else noise


def predict(options: Namespace) -> None:
    result = bw.load(options.fit)
    table = result.predict(
        _read(options, list(result.model.X.columns)), options.level, options.observed
    )
    if table.columns.nlevels > 1:
        table.columns = [f"{name} {column}" for name, column in table.columns]
    write_csv(table, sys.stdout)


def report(options: Namespace) -> None:
    from .report import page

    result = bw.load(options.fit)
    out = _destination(
        options.out or Path(options.fit).with_suffix(".html"), options.fit, (*_TABLES, ".nc")
    )
    html = page(result, Path(options.fit).name, _seed(options), with_posterior=options.posterior)
    with replacing(out) as temporary:
        temporary.write_text(html, encoding="utf-8")
    print(f"Wrote {out}", file=sys.stderr)


def demo(options: Namespace) -> None:
    print("The first use compiles for about half a minute; later ones do not.", file=sys.stderr)
    rng = np.random.default_rng(_seed(options) or 0)
    scores = []
    space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1, tau=3)})
    with progress("Studies", _STUDIES) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The chains are short.
        for _ in range(_STUDIES):
            X = space.sample(20, rng)
            new = space.sample(200, rng)
            y = list(map(bw.simulators.function_ii, X["x"], X["mu"]))
            truth = list(map(bw.simulators.function_ii, new["x"], new["mu"]))
            model = bw.WassersteinGP(X, y, metric="learned")
            # A stream of its own: how much of it is used depends on the version of the sampler.
            posterior = model.sample(100, 2, rng.spawn(1)[0], False, tune=80)
            fits = {"mle": model.fit_mle(), "posterior": posterior}
            scores.append(bw.compare(fits, new, truth))
            advance()
    print(f"{model}\n\nOne model, fitted two ways to test function II, in {_STUDIES} studies.")
    print("Mean scores of 95% intervals on 200 new runs; a lower interval score is better:\n")
    print(pd.concat(scores).groupby(level=0).mean().to_string(float_format="{:.3f}".format))


def _space(options: Namespace) -> Space:
    """Also refuse at once what would spoil the file of new runs."""
    space = read_space(options.space)
    taken = [str(name).lower() for name in space]
    if clashes := [name for name in options.response or [] if name.lower() in taken]:
        raise ValueError(f"The response {clashes[0]!r} is already the name of an input.")
    if options.out and _destination(options.out, options.space, ()).exists() and not options.force:
        raise ValueError(f"{options.out} exists, and may hold results; pass --force to replace it.")
    return space


def _write_new_runs(table: pd.DataFrame, options: Namespace) -> None:
    """Distributions that share no grid are put on one, so that any program can read them."""
    for name, mus in as_runs(table).distributions.items():
        probabilities, quantiles = zip(*map(vertices, mus))
        n_probabilities = len(np.unique(np.concatenate(probabilities)))
        n_quantiles = len(np.unique(np.concatenate(quantiles)))
        if min(n_probabilities, n_quantiles) > len(LEVELS):
            table[name] = [
                bw.Distribution.from_quantiles(LEVELS, row) for row in quantile_table(mus)
            ]
    table[options.response or []] = np.nan
    if options.out:
        bw.write_runs(table, options.out)
    else:
        write_csv(table, sys.stdout)


def _seed(options: Namespace) -> int | None:
    return None if options.seed is None else checks.count(options.seed, "--seed", 0, np.inf)


def _noise(text: str, table: pd.DataFrame) -> float | str | None:
    """The model's ``noise``, or "column" if the text must be the name of one."""
    with suppress(ValueError):
        return float(text)
    word = text.lower()
    if word == "none":
        return None
    if word == "estimate" or (word == "varying" and text not in table):
        return word
    return "column"


def _read(options: Namespace, expected: Sequence[Hashable]) -> pd.DataFrame:
    """Unlabelled runs are numbered from 1, for messages."""
    reading = {name: getattr(options, name) for name in ("sheet", "encoding", "decimal", "tails")}
    table = bw.read_runs(options.runs, expected, **reading)
    return table.set_axis(table.index + 1) if isinstance(table.index, pd.RangeIndex) else table


def _destination(path: str | Path, source: str, refused_suffixes: Sequence[str]) -> Path:
    """Refuse a hopeless or harmful destination before the work, not after."""
    out = Path(path).expanduser()
    if not out.parent.is_dir() or out.is_dir():
        raise ValueError(f"Cannot write {path}: give a file name in a folder that exists.")
    if out.exists() and out.samefile(Path(source).expanduser()):
        raise ValueError(f"Writing {path} would replace the file being read; give another --out.")
    if out.suffix.lower() in refused_suffixes:
        raise ValueError(f"{path} is a name for another kind of file; give another --out.")
    return out
