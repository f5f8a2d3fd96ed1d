"""What each command does."""

import re
import sys
from argparse import Namespace
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayeswass as bw

from ..inputs.columns import finite
from ..io.runs import write_csv
from ..io.spaces import read_space
from ..support import checks
from ..support.atomic import replacing

_FLAGS = "metric|noise|trend|kernel|tails|sheet|encoding|decimal"
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".toml")
_NO_INPUT = re.compile(r"(?i)se|std[ _]?err(or)?|standard[ _]error|run|id|index|seed")


def reworded(message: object) -> str:
    """The library's remedies, such as ``noise="estimate"``, as the flags that apply them."""
    text = re.sub(rf"""\b({_FLAGS})=(?:["']([\w.,-]+)["'])?""", r"--\1 \2", str(message))
    if not text.startswith("Cannot read"):  # Only the reader counts rows as a spreadsheet does.
        text = re.sub(r"\b([Rr])ow(s? [\d'])", r"\1un\2", text)
    text = re.sub(r"^(Column .*)drop it\.", r"\1pass it to --ignore.", text)
    headers = "Give it in columns headed like 'name cdf(1.5)', 'name q(0.5)' or 'name bin(1 to 2)'."
    return re.sub("Bare numbers could be.*", headers, text).replace("--noise None", "--noise none")


def design(options: Namespace) -> None:
    space = read_space(options.space)
    if options.response and options.response.lower() in [str(name).lower() for name in space]:
        raise ValueError(f"The response {options.response!r} is already the name of an input.")
    if options.out and _output(options.out, options.space, ()).exists() and not options.force:
        raise ValueError(f"{options.out} exists, and may hold results; pass --force to replace it.")
    table = bw.design.lh_type(space, options.runs, options.criterion, seed=_seed(options))
    if options.response:
        table[options.response] = np.nan
    if options.out:
        bw.write_runs(table, options.out)
    else:
        write_csv(table, sys.stdout)


def fit(options: Namespace) -> None:
    out, seed, noise = (
        _output(options.out, options.runs, _TABLES),
        _seed(options),
        _noise(options.noise),
    )
    others = [options.response, *options.ignore, *([options.noise] if noise == "column" else [])]
    table = _read(options, others)
    if missing := [name for name in others if name not in table.columns]:
        raise ValueError(
            f"{options.runs} has no column {checks.listing(missing)}; it has "
            f"{checks.listing(table.columns, 12)}."
            + " --noise takes none, estimate, a number or a column."
            * (options.noise in missing)
        )
    if (empty := table[options.response].isna()).any():
        rows = f"{options.response!r} is empty in row {checks.listing(table.index[empty])}"
        if not options.skip_missing:
            raise ValueError(f"{rows}. Fill it in, or pass --skip-missing.")
        checks.warn(f"{rows}; those runs are left out.")
        table = table[~empty]
    y = table[options.response]
    finite(y, f"The response {options.response!r}")
    noise = table[options.noise] if noise == "column" else noise
    X = table.drop(columns=others)
    if doubtful := [name for name in X.columns if _NO_INPUT.fullmatch(str(name))]:
        checks.warn(f"{checks.listing(doubtful)} is taken for an input; see --ignore and --noise.")
    model = bw.WassersteinGP(
        X,
        y,
        options.kernel,
        options.trend,
        options.knots,
        noise,
        metric=options.metric,
        separable=options.separable,
    )
    if options.method == "nuts":
        result: Any = model.sample(options.draws, seed=seed)
    else:
        result = model.fit_mle() if options.method == "mle" else model.fit_map()
    result.save(out)
    print(result)


def predict(options: Namespace) -> None:
    result = bw.load(options.fit)
    table = _read(options, list(result.model.X.columns))
    write_csv(result.predict(table, options.level, options.observed), sys.stdout)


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
    rng = np.random.default_rng(_seed(options) or 0)
    space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1, tau=3)})
    X, new = space.sample(20, rng), space.sample(500, rng)
    y, truth = (list(map(bw.simulators.function_ii, t["x"], t["mu"])) for t in (X, new))
    model = bw.WassersteinGP(X, y)
    fits = {"mle": model.fit_mle(), "posterior": model.sample(seed=rng)}
    print(f"{model}\n\n95% intervals for test function II, scored on {len(new)} new runs:\n")
    print(bw.compare(fits, new, truth).to_string(float_format="{:.3f}".format))


def _seed(options: Namespace) -> int | None:
    return None if options.seed is None else checks.count(options.seed, "--seed", 0)


def _noise(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"none": None, "estimate": "estimate"}.get(text.lower(), "column")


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
