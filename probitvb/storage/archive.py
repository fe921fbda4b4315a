"""The file of a saved fit: a zip of one JSON header and NumPy arrays, with no pickle."""

from __future__ import annotations

import importlib
import json
import os
import zipfile
import zlib
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from .._version import __version__
from ..errors import DataError
from ..files import replacing

FORMAT, VERSION = "probitvb", 2


class Archive:
    """Turns nested values into JSON and back, setting their arrays aside."""

    def __init__(self, arrays: dict[str, Array] | None = None) -> None:
        self.arrays = arrays or {}

    def pack(self, value: Any) -> Any:
        """Raises TypeError for a value that has no place in the format."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bool | int | float):
            return value
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        if isinstance(value, tuple):
            return {"@tuple": self.pack(list(value))}
        if isinstance(value, dict):
            if all(isinstance(key, str) and not key.startswith("@") for key in value):
                return {key: self.pack(item) for key, item in value.items()}
            return {"@dict": [self.pack(list(value)), self.pack(list(value.values()))]}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays[name := f"{len(self.arrays)}.npy"] = value
            return {"@array": name}
        if isinstance(value, pd.DataFrame) and value.index.equals(value.columns):
            return {"@square": self.pack([value.to_numpy(dtype=float), value.columns.tolist()])}
        if isinstance(value, ModuleType):
            return {"@module": value.__name__}
        raise TypeError(f"cannot save a {type(value).__name__}")

    def unpack(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.unpack(item) for item in value]
        if not isinstance(value, dict):
            return value
        tag = next(iter(value), "")
        if not tag.startswith("@"):
            return {key: self.unpack(item) for key, item in value.items()}
        makers: dict[str, Any] = {
            "@tuple": tuple,
            "@dict": lambda parts: dict(zip(*parts, strict=True)),
            "@array": lambda name: self.arrays[name],
            "@square": lambda parts: pd.DataFrame(parts[0], parts[1], parts[1]),
            "@module": importlib.import_module,
        }
        return makers[tag](self.unpack(value[tag]))


def write(path: str | os.PathLike, content: dict[str, Any]) -> None:
    archive = Archive()
    header = {"format": FORMAT, "version": VERSION, "probitvb": __version__}
    text = json.dumps({**header, "content": archive.pack(content)})
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(zipfile.ZipInfo("header.json"), text)
        for name, array in archive.arrays.items():
            with bundle.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def damaged(path: str | os.PathLike, error: Exception) -> DataError:
    return DataError(
        f"{os.fspath(path)!r} is damaged, or is not a file written by probitvb's save() "
        f"({type(error).__name__}: {error}). Restore it from a copy, or fit the model again."
    )


def read(path: str | os.PathLike) -> tuple[int, dict[str, Any]]:
    """The format's version, and the content."""
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as bundle:
                header = json.loads(bundle.read("header.json"))
                if header["format"] != FORMAT:
                    raise ValueError("it is in another format")
                if header["version"] <= VERSION:
                    arrays = {
                        name: _array(bundle, name)
                        for name in bundle.namelist()
                        if name.endswith(".npy")
                    }
                    return header["version"], Archive(arrays).unpack(header["content"])
        except (
            zipfile.BadZipFile,
            zlib.error,
            LookupError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise damaged(path, error) from error
    raise DataError(
        f"{os.fspath(path)!r} has format version {header['version']}, from a newer probitvb "
        f"({header.get('probitvb')}). This is {__version__}, which reads up to version {VERSION}. "
        "Upgrade probitvb."
    )


def _array(bundle: zipfile.ZipFile, name: str) -> Array:
    with bundle.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read():  # reading to the end also checks the member's CRC
            raise ValueError(f"{name} is longer than its header says")
    return array
