"""The model file: one .npz of plain arrays, with a version and no pickle. See docs/api.md."""

import json
import numbers
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from sharpel_gpu._support.files import atomic_path

FORMAT_NAME = "sharpel_gpu.SharpElPCA"
FORMAT_VERSION = 1

#: Each stored array: the attribute that holds it, and its shape in k components and m columns.
ARRAYS = {
    "components": ("components_", "km"),
    "center": ("center_", "m"),
    "scale": ("scale_", "m"),
    "pivots": ("pivots_", "k"),
    "objectives": ("objectives_", "k"),
    "explained_dispersion_ratio": ("explained_dispersion_ratio_", "k"),
    "typical_deviation": ("_typical_deviation", "m"),
    "rounding_offsets": ("_rounding_offsets", "m"),
    "score_center": ("_score_center", "k"),
    "score_scale": ("_score_scale", "k"),
}
#: Each stored number, and the attribute that holds it.
NUMBERS = {
    "score_cutoff": "_score_cutoff",
    "orthogonal_cutoff": "_orthogonal_cutoff",
    "rounding_share": "_rounding_share",
}


def _plain_number(number: Any) -> bool | int | float:
    if isinstance(number, np.bool_):
        return bool(number)
    return int(number) if isinstance(number, numbers.Integral) else float(number)


def write_model(
    path: str | os.PathLike[str], params: dict[str, Any], state: dict[str, Any]
) -> None:
    """Write the estimator's parameters and its fitted attributes, which are on the host."""
    names = state.get("feature_names_in_")
    settings = {"params": params, "feature_names": None if names is None else list(names)}
    contents = {key: state[attribute] for key, (attribute, _) in ARRAYS.items()}
    contents |= {key: state[attribute] for key, attribute in NUMBERS.items()}
    contents |= {
        "format": FORMAT_NAME,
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
            if "format" not in archive or str(archive["format"]) != FORMAT_NAME:
                return {}
            return dict(archive)


def _unpacked(contents: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, Any]]:
    extents = dict(zip("km", contents["components"].shape, strict=True))
    shapes = {key: tuple(extents[axis] for axis in axes) for key, (_, axes) in ARRAYS.items()}
    for key, shape in (shapes | dict.fromkeys(NUMBERS, ())).items():
        if contents[key].shape != shape or not np.isfinite(contents[key]).all():
            raise ValueError(f"{key} is not a finite array of shape {shape}")
    state: dict[str, Any] = {attribute: contents[key] for key, (attribute, _) in ARRAYS.items()}
    state |= {attribute: float(contents[key]) for key, attribute in NUMBERS.items()}
    state |= {"n_components_": extents["k"], "n_features_in_": extents["m"]}
    settings = json.loads(str(contents["settings"]))
    if settings["feature_names"] is not None:
        names = np.array(settings["feature_names"], dtype=object)
        state["feature_names_in_"] = names.reshape(extents["m"])
    return dict(settings["params"]), state


def read_model(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the parameters and the fitted attributes that `write_model` stored."""
    damage = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)
    try:
        contents = _read_archive(Path(path))
        version = int(contents["format_version"]) if contents else None
        if version == FORMAT_VERSION:
            return _unpacked(contents)
    except (*damage, NotImplementedError) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy it again, or fit and save anew."
        ) from error
    if version is None:
        raise ValueError(
            f"{path} is not a sharpel_gpu model. Give a file that SharpElPCA.save wrote, such as "
            "the model.npz of `sharpel fit`."
        )
    raise ValueError(
        f"{path} has format version {version}, but this release reads version {FORMAT_VERSION}. "
        "Upgrade sharpel-gpu to open a newer file."
    )
