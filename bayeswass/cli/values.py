"""The text of the flags that several commands share, as numbers, tables and paths."""

from argparse import Namespace
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ..io.runs import read_runs
from ..support import checks
from ..support.messages import listing


def ends_of(texts: Sequence[str], flag: str) -> tuple[float | None, float | None]:
    try:
        low, high = (None if text.lower() == "none" else float(text) for text in texts)
    except ValueError:
        raise ValueError(f"{flag} takes two numbers or none, not {listing(texts)}.") from None
    return low, high


def seed_of(options: Namespace) -> int | None:
    return None if options.seed is None else checks.count(options.seed, "--seed", 0, np.inf)


def noise_of(text: str, table: pd.DataFrame) -> float | str | None:
    """The model's ``noise``, or "column" if the text must be the name of one."""
    with suppress(ValueError):
        return float(text)
    word = text.lower()
    if word == "none":
        return None
    if word == "estimate" or (word == "varying" and text not in table):
        return word
    return "column"


def runs_of(options: Namespace, expected: Sequence[Hashable]) -> pd.DataFrame:
    """Unlabelled runs are numbered from 1, for messages."""
    reading = {name: getattr(options, name) for name in ("sheet", "encoding", "decimal", "tails")}
    table = read_runs(options.runs, expected, **reading)
    return table.set_axis(table.index + 1) if isinstance(table.index, pd.RangeIndex) else table


def destination(path: str | Path, source: str, refused_suffixes: Sequence[str]) -> Path:
    """Refuse a hopeless or harmful destination before the work, not after."""
    out = Path(path).expanduser()
    if not out.parent.is_dir() or out.is_dir():
        raise ValueError(f"Cannot write {path}: give a file name in a folder that exists.")
    if out.exists() and out.samefile(Path(source).expanduser()):
        raise ValueError(f"Writing {path} would replace the file being read; give another --out.")
    if out.suffix.lower() in refused_suffixes:
        raise ValueError(f"{path} is a name for another kind of file; give another --out.")
    return out
