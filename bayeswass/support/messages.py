"""The text of an error or a warning, with its remedy kept as data.

A Python user is told to pass ``noise="estimate"``, and a user of the command line to pass
``--noise estimate``. So a `Message` keeps its fields, and the command line words them again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


@dataclass(frozen=True)
class Option:
    """A keyword argument that has a flag of the same name, and perhaps a value for it."""

    name: str
    value: object = ...

    def __str__(self) -> str:
        if self.value is ...:
            return f"{self.name}="
        value = f'"{self.value}"' if isinstance(self.value, str) else self.value
        return f"{self.name}={value}"


@dataclass(frozen=True)
class Phrase:
    """Any other words that differ between the two."""

    python: str
    command_line: str

    def __str__(self) -> str:
        return self.python


ROW = Phrase("row", "run")  # A spreadsheet would number the rows of a run file otherwise.


def in_rows(labels: Iterable[object]) -> Message:
    """Such as "in row 3, 7"."""
    return Message("in {row} {labels}", row=ROW, labels=listing(labels))


class Message(str):
    """``template.format(**fields)``. Users' own text goes in the fields, never in the template."""

    template: str
    fields: dict[str, object]

    def __new__(cls, template: str, /, **fields: object) -> Message:
        message = super().__new__(cls, template.format(**fields))
        message.template, message.fields = template, fields
        return message

    def __reduce__(self) -> tuple[Callable[[str], Message], tuple[str]]:
        return partial(Message, **self.fields), (self.template,)


def worded(text: object, word: Callable[[Option | Phrase], str]) -> object:
    """A message, or an exception that holds one, with each remedy put as ``word`` puts it."""
    if isinstance(text, BaseException) and len(text.args) == 1:
        text = text.args[0] if isinstance(text.args[0], Message) else text
    if isinstance(text, Message):
        return text.template.format(**{k: worded(v, word) for k, v in text.fields.items()})
    return word(text) if isinstance(text, Option | Phrase) else text
