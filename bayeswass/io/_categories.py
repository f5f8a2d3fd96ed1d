"""A column of categories in a run file, headed ``site (category)`` or ``site (category: b|a)``.

The levels are listed only if they are not simply those in the column, sorted.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from . import _cells
from ._cells import Cell, Style

_HEADER = re.compile(r"(.*\S)\s*\(\s*(ordered\s+)?category\s*(?::(.*))?\)", re.I | re.S)


class Header(NamedTuple):
    name: str
    ordered: bool
    levels: list[str]


def parse(text: str) -> Header | None:
    match = _HEADER.fullmatch(text)
    return match and Header(match[1], bool(match[2]), match[3].split("|") if match[3] else [])


def header(name: Hashable, dtype: pd.CategoricalDtype, values: pd.Series) -> str:
    levels = [str(_cells.as_cell(level)) for level in dtype.categories]
    usual = list(pd.Categorical(values.dropna().tolist()).categories) == list(dtype.categories)
    listed = (
        ""
        if usual or any("|" in level or not level for level in levels)
        else ": " + "|".join(levels)
    )
    return f"{str(name).strip()} ({'ordered ' * bool(dtype.ordered)}category{listed})"


def decode(own: Header, cells: Sequence[Cell], style: Style) -> pd.Categorical:
    values = [_level(cell, style) for cell in cells]
    listed = [_level(Cell(_cells.trim(text), 0, own.name), Style(".", True)) for text in own.levels]
    levels = dict.fromkeys([*listed, *pd.Categorical(values).categories])
    return pd.Categorical(values, [level for level in levels if level is not None], own.ordered)


def _level(cell: Cell, style: Style) -> Any:
    text = str(cell.value)
    if not text:
        return None
    if _cells.readings(cell.value) and not re.fullmatch(r"0\d+", text):
        return _cells.numbers([cell], style)[0]
    return _cells.TRUTH.get(text.lower(), _cells.unescape(text))
