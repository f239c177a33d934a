"""The model file: one .npz of plain arrays, with a version and no pickle. See docs/api.md."""

import json
import numbers
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sharpel_gpu._estimator.state import slots
from sharpel_gpu._support.files import atomic_path
from sharpel_gpu.core.model import FORMAT_2_SCREEN, RobustModel, SharpElModel

FORMAT_VERSION = 3
_LABEL_PREFIX = "sharpel_gpu."
#: The record that each estimator fits, by the estimator's name.
RECORDS: dict[str, type] = {"SharpElPCA": SharpElModel, "RobustPCA": RobustModel}


class Saved(NamedTuple):
    """An estimator as a file holds it."""

    estimator: str
    params: dict[str, Any]
    attributes: dict[str, Any]  # on the host


def upgraded(estimator: str, attributes: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
    """Bring the fitted attributes of any released format, from a file or a pickle, up to date."""
    lacking: dict[str, Any] = {
        slot.attribute: None for slot in slots(RECORDS[estimator]) if slot.optional
    }
    if "penalties_" in lacking and "penalties_" not in attributes:
        lacking["penalties_"] = np.full(attributes["n_components_"], float(params["penalty"]))
    if attributes.get("_pattern_center") is not None:
        screen = FORMAT_2_SCREEN._asdict()
        lacking |= {f"_pattern_screen_{name}": value for name, value in screen.items()}
    # Format 1 judged its fills by these, which nothing reads now.
    return lacking | {
        name: each for name, each in attributes.items() if name != "_typical_deviation"
    }


def _plain_number(number: Any) -> bool | int | float:
    if isinstance(number, np.bool_):
        return bool(number)
    return int(number) if isinstance(number, numbers.Integral) else float(number)


def write_model(path: str | os.PathLike[str], saved: Saved) -> None:
    """Write a fitted estimator, all at once."""
    names = saved.attributes.get("feature_names_in_")
    settings = {
        "params": saved.params,
        "feature_names": None if names is None else list(names),
        "column_labels": saved.attributes.get("_column_labels"),
        "reading": saved.attributes.get("_reading"),
    }
    entries = {
        slot.key: saved.attributes[slot.attribute] for slot in slots(RECORDS[saved.estimator])
    }
    contents = {key: entry for key, entry in entries.items() if entry is not None}
    contents |= {
        "format": _LABEL_PREFIX + saved.estimator,
        "format_version": FORMAT_VERSION,
        "settings": json.dumps(settings, default=_plain_number),
    }
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {target}: create the folder {target.parent} first."
        )
    with atomic_path(target) as scratch, scratch.open("wb") as file:
        np.savez(file, **contents)


def _read_archive(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return {}
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            # A foreign archive may be huge, so look at its label before reading it.
            if "format" not in archive or not str(archive["format"]).startswith(_LABEL_PREFIX):
                return {}
            return dict(archive)


def _unpacked(contents: dict[str, np.ndarray]) -> Saved:
    estimator = str(contents["format"]).removeprefix(_LABEL_PREFIX)
    extents: dict[object, int] = {}
    state: dict[str, Any] = {}
    for slot in slots(RECORDS[estimator]):
        if slot.key not in contents:
            continue
        entry = contents[slot.key]
        # Components and columns are the whole model's. Other axes are their own record's.
        axes = [axis if axis in "km" else (slot.path[:-1], axis) for axis in slot.axes]
        extents = dict(zip(axes, entry.shape, strict=True)) | extents
        shape = tuple(extents[axis] for axis in axes)
        if entry.shape != shape or not np.isfinite(entry).all():
            raise ValueError(f"{slot.key} is not a finite array of shape {shape}")
        state[slot.attribute] = entry if slot.axes else entry.item()
    state |= {"n_components_": extents["k"], "n_features_in_": extents["m"]}
    settings = json.loads(str(contents["settings"]))
    if settings["feature_names"] is not None:
        names = np.array(settings["feature_names"], dtype=object)
        state["feature_names_in_"] = names.reshape(extents["m"])
    if settings.get("column_labels") is not None:
        labels = np.array(settings["column_labels"], dtype=str)
        state["_column_labels"] = labels.reshape(extents["m"]).tolist()
    if settings.get("reading") is not None:
        state["_reading"] = settings["reading"]
    state = upgraded(estimator, state, settings["params"])
    if lost := [slot.key for slot in slots(RECORDS[estimator]) if slot.attribute not in state]:
        raise KeyError(lost[0])
    return Saved(estimator, dict(settings["params"]), state)


def read_model(path: str | os.PathLike[str]) -> Saved:
    """Return what `write_model` stored, in this release or an earlier one."""
    damage = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)
    try:
        contents = _read_archive(Path(path))
        version = int(contents["format_version"]) if contents else None
        if version in range(1, FORMAT_VERSION + 1):
            return _unpacked(contents)
    except (*damage, NotImplementedError) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy it again, or fit and save anew."
        ) from error
    if version is None:
        raise ValueError(
            f"{path} is not a sharpel_gpu model. Give a file that `save` wrote, such as "
            "the model.npz of `sharpel fit`."
        )
    raise ValueError(
        f"{path} has format version {version}, but this release reads up to {FORMAT_VERSION}. "
        "Upgrade sharpel-gpu to open a newer file."
    )
