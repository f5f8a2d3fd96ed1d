"""A column of joint distributions in a run file.

Point 3 of ``farm`` has the columns ``farm point(3: east)`` and ``farm point(3: north)``. Unequal
weights add ``farm weight(3)``, and a histogram's cells add ``farm width(3: east)`` and so on. A
smaller cloud leaves its last cells empty.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..distributions import polyline
from ..distributions.joint import JointDistribution, boxes, from_boxes
from ..inputs.columns import objects
from . import _cells
from ._cells import Cell, Style, Value

_HEADER = re.compile(
    r"(.*\S)\s+(?:(point|width)\s*\(\s*(\d+)\s*:\s*(.*\S)\s*\)|(weight)\s*\(\s*(\d+)\s*\))",
    re.I | re.S,
)


class Header(NamedTuple):
    name: str
    kind: str
    point: int
    coordinate: str


def parse(text: str) -> Header | None:
    own = _HEADER.fullmatch(text)
    return own and Header(own[1], (own[2] or own[5]).lower(), int(own[3] or own[6]), own[4] or "")


def encode(name: str, mus: Sequence[JointDistribution]) -> tuple[list[str], list[list[Value]]]:
    """Headers, and a column of cells for each."""
    parts, names = [boxes(mu) for mu in mus], mus[0].names
    labels = [f"point({{}}: {own})" for own in names]
    weighted = any(np.ptp(weights) > 0 for _, weights, _ in parts)
    has_cells = any(widths is not None for _, _, widths in parts)
    labels += ["weight({})"] * weighted + [f"width({{}}: {own})" for own in names] * has_cells
    size = max(len(weights) for _, weights, _ in parts)
    rows: list[list[Value]] = []
    for centres, weights, widths in parts:
        extra = [weights] * weighted + [0 * centres if widths is None else widths] * has_cells
        rows.append(
            np.column_stack([centres, *extra]).ravel().tolist()
            + [""] * len(labels) * (size - len(weights))
        )
    headers = [
        f"{name} {label.replace('{}', str(i + 1), 1)}" for i in range(size) for label in labels
    ]
    return headers, [list(column) for column in zip(*rows)]


def decode(headers: Sequence[Header], columns: Sequence[list[Cell]], style: Style) -> np.ndarray:
    name, cells = headers[0].name, [cell for column in columns for cell in column]
    values = np.reshape(_cells.numbers(cells, style), (len(columns), -1)).astype(float)
    spelling = {
        own.coordinate.casefold(): own.coordinate for own in reversed(headers) if own.coordinate
    }
    coordinates = list(
        dict.fromkeys(own.coordinate.casefold() for own in headers if own.kind == "point")
    )
    points = sorted({own.point for own in headers})
    places = {(own.kind, own.point, own.coordinate.casefold()): j for j, own in enumerate(headers)}
    if len(places) < len(headers):
        raise ValueError(f"Joint distribution {name!r} has a column twice; remove one.")

    def block(kind: str, names: list[str]) -> Any:
        """Shape (runs, points, names); None if the file has no such columns."""
        if not any(own.kind == kind for own in headers):
            return [None] * values.shape[1]
        if absent := [(i, own) for i in points for own in names if (kind, i, own) not in places]:
            raise ValueError(
                f"{name!r} lacks the {kind} {absent[0][1]} of point {absent[0][0]}; add it."
            )
        return values[[[places[kind, i, own] for own in names] for i in points]].transpose(2, 0, 1)

    names: list[Hashable] = [int(own) if own.isdecimal() else spelling[own] for own in coordinates]
    made = []
    for cell, centres, weights, widths in zip(
        columns[0], block("point", coordinates), block("weight", [""]), block("width", coordinates)
    ):
        try:
            made.append(_cloud(centres, weights, widths, names))
        except ValueError as error:
            raise ValueError(f"Row {cell.row}, joint distribution {name!r}: {error}") from None
    return objects(made)


def _cloud(centres: Any, weights: Any, widths: Any, names: list[Hashable]) -> JointDistribution:
    table = np.hstack([own for own in (centres, weights, widths) if own is not None])
    filled = np.isfinite(table).all(axis=1)
    if not filled.any() or not np.isnan(table[~filled]).all():
        raise ValueError("each point needs a number in all of its cells, or in none.")
    if weights is not None:
        polyline.masses(weights[filled, 0], "weights", filled.sum())
    sizes = None if widths is None or not widths[filled].any() else widths[filled]
    if sizes is not None and (sizes <= 0).any():
        raise ValueError("widths must all be positive, or all be zero.")
    return from_boxes(
        centres[filled],
        np.ones(filled.sum()) if weights is None else weights[filled, 0],
        sizes,
        names,
    )
