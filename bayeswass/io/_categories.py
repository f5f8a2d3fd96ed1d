"""A column of categories in a run file, headed ``site (category)`` or ``site (category: b|a)``.

The levels are listed only if they are not simply those in the column, sorted, or if two
of them look alike.
"""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pandas as pd

from ..inputs.category import alike, warn_if_alike
from . import _cells
from ._cells import Cell, Style, Value

_HEADER = re.compile(r"(.*\S)\s*\(\s*(ordered\s+)?category\s*(?::(.*))?\)", re.I | re.S)


class Header(NamedTuple):
    name: str
    ordered: bool
    levels: list[str]


def parse(text: str) -> Header | None:
    match = _HEADER.fullmatch(text)
    if match is None:
        return None
    name, ordered, levels = match.groups()
    return Header(name, bool(ordered), levels.split("|") if levels else [])


def header(name: Hashable, dtype: pd.CategoricalDtype, values: pd.Series) -> str:
    levels = [str(_cells.as_cell(level)) for level in dtype.categories]
    implied = pd.Categorical(values.dropna().tolist()).categories
    can_be_listed = all(level and "|" not in level for level in levels)
    description = "ordered category" if dtype.ordered else "category"
    is_implied = list(implied) == list(dtype.categories) and not alike(implied)
    if can_be_listed and not is_implied:
        description += ": " + "|".join(levels)
    return f"{str(name).strip()} ({description})"


def decode(header: Header, cells: Sequence[Cell], style: Style) -> pd.Categorical:
    values = [_level(cell, style) for cell in cells]
    spellings = {(value, cell.value) for value, cell in zip(values, cells) if _is_number(value)}
    is_text = len(spellings) > len({value for value, _ in spellings})  # As 1.1 and 1.10 are.
    if is_text:
        values = [_cells.unescape(str(cell.value)) or None for cell in cells]
    header_style = Style(".", stated=True)
    listed = [
        _cells.unescape(text) if is_text else _level(Cell(text, 0, header.name), header_style)
        for text in map(_cells.trim, header.levels)
    ]
    levels = dict.fromkeys([*listed, *pd.Categorical(values).categories])
    if not set(alike(levels)) <= set(listed):
        warn_if_alike(header.name, levels)
    return pd.Categorical(values, [level for level in levels if level is not None], header.ordered)


def _is_number(value: Value | None) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _level(cell: Cell, style: Style) -> Value | None:
    text = str(cell.value)
    if not text:
        return None
    if _cells.readings(cell.value) and not re.fullmatch(r"0\d+", text):
        return _cells.numbers([cell], style)[0]
    return _cells.TRUTH.get(text.lower(), _cells.unescape(text))
