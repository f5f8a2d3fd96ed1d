"""The netCDF file that holds a saved fit: groups of arrays, and settings as JSON."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import __version__
from .atomic import replacing

FORMAT = 1
Groups = dict[str, xr.Dataset]


def write(path: str | PathLike[str], groups: Groups, settings: dict[str, Any]) -> None:
    attrs = {
        "bayeswass_format": FORMAT,
        "bayeswass_version": __version__,
        "settings": json.dumps(settings, default=np.ndarray.tolist),
    }
    checksums = {
        f"/{name}": {
            key: {"fletcher32": True}
            for key, array in group.items()
            if array.dtype.kind == "f" and array.ndim and array.size
        }
        for name, group in groups.items()
    }
    tree = xr.DataTree.from_dict(groups | {"/": xr.Dataset(attrs=attrs)})
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=checksums)


def read(path: str | PathLike[str]) -> tuple[Groups, dict[str, Any]]:
    """The groups, and the file's own attributes."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
                groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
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
    return {name: group.drop_encoding() for name, group in groups.items()}, attrs


def to_json(label: Any) -> Any:
    """Text, numbers, times and tuples of them keep their type; any other label becomes text."""
    if isinstance(label, tuple):
        return [to_json(part) for part in label]
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def from_json(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(map(from_json, label))
    return pd.Timestamp(label["time"]) if isinstance(label, dict) else label
