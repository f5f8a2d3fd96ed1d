"""Spaces described in TOML."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from ..inputs.spaces import DistributionSpace, Interval, Space
from ..support.checks import listing
from . import _text

_QUOTES = 'A name with spaces, dots or accents needs quotes, as in ["pipe size"].'


def read_space(path: str | PathLike[str]) -> Space:
    """A table for each input, with ``low``, ``high`` and, for a distribution, ``tau``."""
    data = Path(path).expanduser().read_bytes()
    try:
        text = _text.decode(data, None, [])
    except ValueError:
        raise ValueError(f"Cannot read {path}. Give a TOML file, saved as UTF-8 text.") from None
    try:
        tables = tomllib.loads("\n".join(text.replace("\u00a0", " ").splitlines()))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}. {_QUOTES}") from None
    inputs, mistakes = {}, [] if tables else ["It has no inputs; start one with a line like [x]."]
    for name, table in tables.items():
        try:
            inputs[name] = _input(table)
        except ValueError as error:
            mistakes.append(f"Input {name!r}: {error}")
    if mistakes:
        raise ValueError(f"Cannot read {path}. {' '.join(mistakes)}")
    return Space(inputs)


def _input(table: Any) -> Interval | DistributionSpace:
    if not isinstance(table, dict):
        raise ValueError("it must be a table in brackets, followed by low and high.")
    if any(isinstance(value, dict) for value in table.values()):
        raise ValueError(f"it holds another table. {_QUOTES}")
    values = {key.lower(): value for key, value in table.items()}
    if len(values) < len(table) or set(values) - {"tau"} != {"low", "high"}:
        raise ValueError(
            f"it takes low, high and optionally tau, but has {listing(table) or 'none'}."
        )
    return DistributionSpace(**values) if "tau" in values else Interval(**values)
