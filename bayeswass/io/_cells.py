"""What a cell means: numbers as people write them, and text that must stay text."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..support.messages import Message, Phrase

Value = str | int | float

_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "-nan", "<na>", "null", "none"}
TRUTH = {"true": True, "false": False}
TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}
_FORMULA = tuple("=+-@")
# Typographic minus signs, spaces and apostrophes, and the full-width forms of East Asian keyboards.
AS_ASCII = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
AS_ASCII |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*|\d+"
    number = rf"(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:(?:{number})(?:e[+-]?\d{{1,3}})?|inf(?:inity)?)", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_LONG_DECIMAL = re.compile(r"-?\d+\.\d{4,}(?:e-\d\d)?", re.ASCII)  # Most cells; a short cut.


class Cell(NamedTuple):
    value: Value
    row: int  # Zero for a number inside a header.
    header: str

    def __str__(self) -> str:
        place = (
            f"Row {self.row}, column {self.header!r}," if self.row else f"Header {self.header!r}"
        )
        return f"{place} holds {self.value!r}"


class Style(NamedTuple):
    """What is known of how a file writes its numbers."""

    mark: str | None  # The decimal mark, if known.
    stated: bool = False  # Whether the user gave it.


@lru_cache(maxsize=2**16, typed=True)
def readings(value: Value) -> dict[str, int | float]:
    """The number in a cell under each decimal mark that it allows; empty for text."""
    if not isinstance(value, str):
        return dict.fromkeys(".,", value)
    if _LONG_DECIMAL.fullmatch(value):
        return {".": float(value)}
    text = (value if value.isascii() else value.translate(AS_ASCII)).lower()
    is_percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    found: dict[str, int | float] = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            plain = text.replace(match["group"] or " ", "").replace(",", ".")
            if is_percent:
                found[mark] = float(Decimal(plain).scaleb(-2))
            else:
                whole = plain.lstrip("+-").isdigit() and abs(float(plain)) < 2**63
                found[mark] = int(plain) if whole else float(plain)
    return found


def is_missing(value: Value) -> bool:
    return isinstance(value, str) and value.lower() in _MISSING


def trim(text: str) -> str:
    return text.strip(" \t\r\n\u00a0\u202f\u2009\u200b\u3000")


def _needs_escape(text: str) -> bool:
    bare = text.lstrip("'")
    word = bare.strip().lower()
    special = word in _MISSING or word in TRUTH or word in TOTALS or bool(readings(word))
    return bool(bare) and (special or bare.lstrip().startswith(_FORMULA))


def escape(text: str, header: bool = False) -> str:
    """Put an apostrophe before text that a spreadsheet or `read_runs` would take for more."""
    text = trim(text)
    if header and text.lower() in TOTALS:  # Only a last row can be taken for one of totals.
        return text
    return "'" + text if _needs_escape(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _needs_escape(text) else text


def marks(values: Iterable[Value]) -> set[str]:
    """The decimal marks that some value cannot be read without."""
    return {mark for reading in map(readings, values) if len(reading) == 1 for mark in reading}


def column(cells: Sequence[Cell], style: Style) -> np.ndarray | list[str | float]:
    """A column as numbers, unless most of it is text."""
    filled = [cell.value for cell in cells if not is_missing(cell.value)]
    numeric = [value for value in filled if readings(value)]
    if 2 * len(numeric) >= len(filled) and not _are_digit_labels(filled):
        return np.array(numbers(cells, style))
    texts = [str(cell.value) for cell in cells]
    if all(text.lower() in TRUTH for text in texts):
        return np.array([TRUTH[text.lower()] for text in texts])
    return [unescape(text) if text else np.nan for text in texts]


def _are_digit_labels(values: Sequence[Value]) -> bool:
    """Whether these are labels made of digits, such as 007, which a number would not keep."""
    texts = [str(value) for value in values]
    return all(text.isdecimal() for text in texts) and any(
        (len(text) > 1 and text[0] == "0") or float(text) >= 2**63 for text in texts
    )


def numbers(cells: Sequence[Cell], style: Style, *, thousands: bool = True) -> list[int | float]:
    """Cells that belong together, as numbers; NaN where one is missing.

    With ``thousands=False`` a lone separator, as in 1,234, is never taken for one of thousands.
    """
    values = [unescape(c.value) if isinstance(c.value, str) else c.value for c in cells]
    found = [readings(value) for value in values]
    for cell, value, reading in zip(cells, values, found):
        if not reading and not is_missing(value):
            raise ValueError(
                f"{cell}, where a number belongs. Correct or empty the cell. If this column "
                "holds labels, put an apostrophe before each number in it."
            )
    _check_percent([cell for cell, reading in zip(cells, found) if any(reading.values())])
    cell_needing = {
        mark: cell for cell, reading in zip(cells, found) if len(reading) == 1 for mark in reading
    }
    if len(cell_needing) > 1:
        raise ValueError(
            f"Decimal points and commas are mixed. {cell_needing['.']}. {cell_needing[',']}. "
            "Use one of them."
        )
    mark = next(iter(cell_needing), style.mark)
    for cell, reading in zip(cells, found):
        if len(reading) == 2 and reading["."] != reading[","]:
            if mark is None:
                raise _ambiguous(cell, reading)
            if mark not in str(cell.value):
                if not thousands:
                    raise _ambiguous(cell, reading, offer_decimal=False)
                if style != Style(mark, stated=True) and not _shows_thousands(values, mark):
                    raise _ambiguous(cell, reading)
                break
    return [reading[mark or "."] if reading else np.nan for reading in found]


def _shows_thousands(values: Sequence[Value], mark: str) -> bool:
    """Whether a column shows that 1,234 in it is a thousand, and not a slip for 1.234."""
    other = "," if mark == "." else "."
    texts = [str(value) for value in values]
    if any(other in text and len(readings(text)) == 1 for text in texts):
        return True
    whole = not any(mark in text for text in texts)
    return whole and (mark == "." or any(text.lstrip("-").isdigit() for text in texts))


def _ambiguous(
    cell: Cell, reading: dict[str, int | float], *, offer_decimal: bool = True
) -> ValueError:
    small, large = sorted(reading.values(), key=abs)
    problem = (
        f"{cell}, which is ambiguous: a decimal mark makes it {small}, a thousands separator "
        f"{large}. Write it with four decimals or without the separator"
    )
    if not offer_decimal:
        return ValueError(f"{problem}.")
    remedy = Phrase(
        "give read_runs decimal='.' or decimal=','", "pass --decimal '.' or --decimal ','"
    )
    return ValueError(Message("{problem}, or {remedy}.", problem=problem, remedy=remedy))


def _is_percent(value: Value) -> bool:
    return isinstance(value, str) and value.endswith("%")


def _check_percent(nonzero: Sequence[Cell]) -> None:
    percents = [cell for cell in nonzero if _is_percent(cell.value)]
    if not percents:
        return
    plain = [cell for cell in nonzero if not _is_percent(cell.value)]
    if plain:
        raise ValueError(
            f"Only some numbers have a percent sign. {percents[-1]}. {plain[-1]}. "
            "Give it to all of them, or to none."
        )


def as_cell(value: object) -> Value:
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return escape(str(value))
