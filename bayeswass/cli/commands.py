"""What each command does."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayeswass as bw

from ..distributions.distribution import vertices
from ..inputs.columns import finite, holds_objects
from ..inputs.runs import as_runs
from ..io.runs import write_csv
from ..io.spaces import read_space
from ..multioutput.responses import has_several
from ..multioutput.responses import LEVELS, quantile_table
from ..prediction.protocols import predictors_of
from ..spaces.space import Space
from ..support import checks
from ..support.atomic import replacing
from ..support.messages import listing
from ..support.progress import progress

_FLAGS = "sampler|transform|metric|output|noise|trend|kernel|tails|sheet|encoding|decimal"
_STUDIES = 10
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".toml")
_NO_INPUT = re.compile(r"(?i)se|std[ _]?err(or)?|standard[ _]error|run|id|index|seed")


def reworded(message: object) -> str:
    """The library's remedies, such as ``noise="estimate"``, as the flags that apply them."""
    text = re.sub(rf"""\b({_FLAGS})=(?:["']([\w.,-]+)["'])?""", r"--\1 \2", str(message))
    if not text.startswith("Cannot read"):  # Only the reader counts rows as a spreadsheet does.
        text = re.sub(r"\b([Rr])ow(s? [\d'])", r"\1un\2", text)
    text = re.sub(r"^(Column .*)drop it\.", r"\1pass it to --ignore.", text)
    text = text.replace('with astype("category")', "by heading it 'name (category)'")
    text = text.replace("let emulate choose the model", "pass --auto").replace(
        "of log=", "of --log"
    )
    headers = "Give it in columns headed like 'name cdf(1.5)', 'name q(0.5)' or 'name bin(1 to 2)'."
    return re.sub("Bare numbers could be.*", headers, text).replace("--noise None", "--noise none")


def design(options: Namespace) -> None:
    space = _space(options)
    _hand_out(
        bw.design.lh_type(space, options.runs, options.criterion, seed=_seed(options)), options
    )


def suggest(options: Namespace) -> None:
    result, space, avoid, output = bw.load(options.fit), _space(options), None, options.output
    several = predictors_of(result)
    if options.avoid:
        if options.out:
            _output(options.out, options.avoid, ())
        avoid = bw.read_runs(options.avoid, [*several.geometry.inputs, *several.by_output])
        if responses := [name for name in several.by_output if name in avoid]:
            avoid = avoid[avoid[responses].isna().any(axis=1)]
    if output is not None and several.is_distribution:
        output = float(output)
    runs = bw.suggest(
        result, space, options.runs, options.goal, _seed(options), avoid=avoid, output=output
    )
    _hand_out(runs, options)


def fit(options: Namespace) -> None:
    out, seed = _output(options.out, options.runs, _TABLES), _seed(options)
    X, y, noise = _training(options)
    settings = {
        "kernel": options.kernel,
        "trend": options.trend,
        "metric": options.metric,
        "transform": None if options.transform == "none" else options.transform,
        "noise": noise,
    }
    given = getattr(options, "given", [])
    if options.auto:
        if "draws" in given:
            raise ValueError("--auto chooses the number of draws itself; leave --draws out.")
        settings = {name: value for name, value in settings.items() if name in given}
    rest = {"knots": options.knots, "separable": options.separable or None, "log": options.log}
    settings |= {name: value for name, value in rest.items() if value is not None}
    if options.auto:
        result = bw.emulate(
            X, y, method=options.method, seed=seed, sampler=options.sampler, **settings
        )
    else:
        model: Any = (bw.MultiOutputGP if has_several(y) else bw.WassersteinGP)(X, y, **settings)
        is_sampled = options.method == "nuts"
        result = (
            model.sample(options.draws, seed=seed, sampler=options.sampler)
            if is_sampled
            else getattr(model, f"fit_{options.method}")()
        )
    result.save(out)
    print(result)


def _training(options: Namespace) -> tuple[pd.DataFrame, Any, Any]:
    """The inputs, the responses and the noise."""
    responses = list(dict.fromkeys(options.response))
    table = _read(options, [*responses, *options.ignore, options.noise, *(options.log or [])])
    noise = _noise(options.noise, table)
    others = [*responses, *options.ignore, *([options.noise] if noise == "column" else [])]
    if missing := [name for name in others if name not in table.columns]:
        raise ValueError(
            f"{options.runs} has no column {listing(missing)}; it has "
            f"{listing(table.columns, 12)}."
            + " --noise takes none, estimate, varying, a number or a column."
            * (options.noise in missing)
        )
    for name in responses:
        if (empty := table[name].isna()).any():
            rows = f"{name!r} is empty in row {listing(table.index[empty])}"
            if not options.skip_missing:
                raise ValueError(f"{rows}. Fill it in, or pass --skip-missing.")
            checks.warn(f"{rows}; those runs are left out.")
            table = table[~empty]
        if not holds_objects(table[name]):
            finite(table[name], f"The response {name!r}")
    X = table.drop(columns=others)
    errors = [f"{name} se" for name in responses]
    if doubtful := [name for name in X.columns if _NO_INPUT.fullmatch(str(name)) or name in errors]:
        checks.warn(f"{listing(doubtful)} is taken for an input; see --ignore and --noise.")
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
    out = _output(
        options.out or Path(options.fit).with_suffix(".html"), options.fit, (*_TABLES, ".nc")
    )
    html = page(result, Path(options.fit).name, _seed(options))
    with replacing(out) as temporary:
        temporary.write_text(html, encoding="utf-8")
    print(f"Wrote {out}", file=sys.stderr)


def demo(options: Namespace) -> None:
    print("The first use compiles for about half a minute; later ones do not.", file=sys.stderr)
    rng, scores = np.random.default_rng(_seed(options) or 0), []
    space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1, tau=3)})
    with progress("Studies", _STUDIES) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The chains are short.
        for _ in range(_STUDIES):
            X, new = space.sample(20, rng), space.sample(200, rng)
            y, truth = (list(map(bw.simulators.function_ii, t["x"], t["mu"])) for t in (X, new))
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
    if options.out and _output(options.out, options.space, ()).exists() and not options.force:
        raise ValueError(f"{options.out} exists, and may hold results; pass --force to replace it.")
    return space


def _hand_out(table: pd.DataFrame, options: Namespace) -> None:
    """Distributions that share no grid are put on one, so that any program can read them."""
    for name, mus in as_runs(table).distributions.items():
        levels, values = (np.unique(np.concatenate(own)) for own in zip(*map(vertices, mus)))
        if min(len(levels), len(values)) > len(LEVELS):
            table[name] = [
                bw.Distribution.from_quantiles(LEVELS, own) for own in quantile_table(mus)
            ]
    table[options.response or []] = np.nan
    if options.out:
        bw.write_runs(table, options.out)
    else:
        write_csv(table, sys.stdout)


def _seed(options: Namespace) -> int | None:
    return None if options.seed is None else checks.count(options.seed, "--seed", 0)


def _noise(text: str, table: pd.DataFrame) -> Any:
    try:
        return float(text)
    except ValueError:
        words = {"none": None, "estimate": "estimate"} | (
            {} if text in table else {"varying": "varying"}
        )
        return words.get(text.lower(), "column")


def _read(options: Namespace, expected: Sequence[Hashable]) -> pd.DataFrame:
    """Unlabelled runs are numbered from 1, for messages."""
    how = {name: getattr(options, name) for name in ("sheet", "encoding", "decimal", "tails")}
    table = bw.read_runs(options.runs, expected, **how)
    return table.set_axis(table.index + 1) if isinstance(table.index, pd.RangeIndex) else table


def _output(path: str | Path, source: str, foreign: Sequence[str]) -> Path:
    """Refuse a hopeless or harmful destination before the work, not after."""
    out = Path(path).expanduser()
    if not out.parent.is_dir() or out.is_dir():
        raise ValueError(f"Cannot write {path}: give a file name in a folder that exists.")
    if out.exists() and out.samefile(Path(source).expanduser()):
        raise ValueError(f"Writing {path} would replace the file being read; give another --out.")
    if out.suffix.lower() in foreign:
        raise ValueError(f"{path} is a name for another kind of file; give another --out.")
    return out
