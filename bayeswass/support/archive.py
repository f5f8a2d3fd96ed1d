"""The netCDF file that holds a saved fit: groups of arrays, and settings as JSON."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import __version__
from .aliases import FilePath
from .atomic import replacing

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 3
_ENCODED = "bayeswass_attributes"  # JSON, for the attributes that netCDF has no type for.


def write(
    path: FilePath,
    groups: dict[str, xr.Dataset],
    settings: dict[str, Any],
    attrs: dict[str, Any],
) -> None:
    """``attrs`` are the user's own attributes of the whole file."""
    import xarray as xr

    attrs = attrs | {
        "bayeswass_format": FORMAT,
        "bayeswass_version": __version__,
        "bayeswass_settings": json.dumps(settings, default=_plain),
    }
    groups = {name: _with_attrs(group, _encoded) for name, group in groups.items()}
    checksums = {
        f"/{name}": {
            key: {"fletcher32": True}
            for key, array in group.items()
            if array.dtype.kind == "f" and array.ndim and array.size
        }
        for name, group in groups.items()
    }
    tree = xr.DataTree.from_dict(groups | {"/": xr.Dataset(attrs=_encoded(attrs))})
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=checksums)


def read(path: FilePath) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups, and the file's attributes."""
    import xarray as xr

    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
                groups = {node.path[1:]: node.to_dataset().load() for node in tree.descendants}
                attrs = dict(tree.attrs)
        except (OSError, ValueError, KeyError, RuntimeError, TypeError):
            raise ValueError(f"{path} is not a saved fit, or is damaged or cut short.") from None
    version = attrs.get("bayeswass_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is a netCDF file, but not a fit saved by bayeswass.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT} that this bayeswass "
            "reads. Upgrade bayeswass."
        )
    if version == 1:
        attrs["bayeswass_settings"] = attrs.pop("settings", "{}")
    groups = {name: _with_attrs(group.drop_encoding(), _decoded) for name, group in groups.items()}
    return groups, _decoded(attrs)


def _with_attrs(group: xr.Dataset, convert: Callable[[dict], dict]) -> xr.Dataset:
    group = group.copy()
    for holder in (group, *group.variables.values()):
        holder.attrs = convert(holder.attrs)
    return group


def _encoded(attrs: dict[str, Any]) -> dict[str, Any]:
    def is_native(value: object) -> bool:
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "iuf" and value.ndim == 1 and len(value) > 1
        return isinstance(value, str | float | np.number) or (
            type(value) is int and abs(value) < 2**63
        )

    native = {name: value for name, value in attrs.items() if is_native(value)}
    as_json = {name: value for name, value in attrs.items() if name not in native}
    return native | ({_ENCODED: json.dumps(as_json, default=_plain)} if as_json else {})


def _decoded(attrs: dict[str, Any]) -> dict[str, Any]:
    attrs = dict(attrs)
    return json.loads(attrs.pop(_ENCODED, "{}")) | attrs


def _plain(value: object) -> object:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(
            f"Cannot save the attribute {value!r:.60}; make it text, numbers or a list."
        )
    return value.tolist()


def to_json(label: object) -> Any:
    """Text, numbers, times and tuples of them keep their type; any other label becomes text."""
    if isinstance(label, tuple):
        return [to_json(part) for part in label]
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def from_json(label: object) -> Any:
    if isinstance(label, list):
        return tuple(map(from_json, label))
    return pd.Timestamp(label["time"]) if isinstance(label, dict) else label
