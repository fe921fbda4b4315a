"""The file of a saved fit: a zip of one JSON header and NumPy arrays, with no pickle."""

from __future__ import annotations

import importlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._version import __version__
from ..errors import DataError, FormulaError, ProbitVBError
from ..utils.files import replacing
from ..utils.memory import require_memory
from ..utils.types import Array
from . import labels

FORMAT, VERSION = "probitvb", 3
# What content of the wrong type or size gives rise to.
FAULTS = LookupError, TypeError, ValueError, AttributeError, ArithmeticError


class DeferredModule(ModuleType):
    """A module that a file names. Importing runs code, so it waits until a formula uses it."""

    def __getattr__(self, attribute: str) -> Any:
        try:
            module = importlib.import_module(self.__name__)
        except ImportError as error:
            raise FormulaError(
                f"The saved formula uses the module {self.__name__!r}, which cannot be imported "
                f"({error}). Install it, or pass it in context= under the formula's name for it."
            ) from error
        return getattr(module, attribute)


class Archive:
    """Turns nested values into JSON, setting their arrays aside."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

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
        if parts := labels.taken_apart(value):
            return {"@label": self.pack(parts)}
        raise TypeError(f"cannot save a {type(value).__name__}")


def _unpack(value: Any, array: Callable[[str], Array]) -> Any:
    """The reverse of `Archive.pack`. `array` fetches an array by its name."""
    if isinstance(value, list):
        return [_unpack(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    tag = next(iter(value), "")
    if not tag.startswith("@"):
        return {key: _unpack(item, array) for key, item in value.items()}
    makers: dict[str, Any] = {
        "@tuple": tuple,
        "@dict": lambda parts: dict(zip(*parts, strict=True)),
        "@array": array,
        "@square": lambda parts: pd.DataFrame(parts[0], parts[1], parts[1]),
        "@module": DeferredModule,
        "@label": labels.put_together,
    }
    return makers[tag](_unpack(value[tag], array))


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
    """The format's version, and the content. A member that the header does not name is not read."""
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as bundle:
                members = _Members(bundle, os.fstat(file.fileno()).st_size)
                header = json.loads(bundle.read(members.checked("header.json")))
                if header["format"] != FORMAT:
                    raise ValueError("it is in another format")
                if header["version"] <= VERSION:
                    return header["version"], _unpack(header["content"], cache(members.array))
        except ProbitVBError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, *FAULTS) as error:
            raise damaged(path, error) from error
    raise DataError(
        f"{os.fspath(path)!r} has format version {header['version']}, from a newer probitvb "
        f"({header.get('probitvb')}). This is {__version__}, which reads up to version {VERSION}. "
        "Upgrade probitvb."
    )


class _Members:
    """Reads a zip's members, and believes no size that they state until it is checked."""

    def __init__(self, bundle: zipfile.ZipFile, size: int) -> None:
        self._bundle, self._size, self._unpacked = bundle, size, 0

    def checked(self, name: str) -> zipfile.ZipInfo:
        info = self._bundle.getinfo(name)
        if info.compress_type != zipfile.ZIP_STORED:  # someone has zipped the file again
            self._unpacked += info.file_size
            require_memory(self._unpacked / 8, "Unpacking the file", "It may be damaged.")
        elif info.file_size > self._size:
            raise ValueError(f"{name} is said to be larger than the whole file")
        return info

    def array(self, name: str) -> Array:
        info, npy = self.checked(name), np.lib.format
        with self._bundle.open(info) as member:
            first = npy.read_magic(member) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                member
            )
            if math.prod(shape) * max(dtype.itemsize, 1) != info.file_size - member.tell():
                raise ValueError(f"{name} does not hold the shape that it states, {shape}")
            member.seek(0)
            array = npy.read_array(member, allow_pickle=False)
            member.read()  # reading to the end checks the member's CRC
        return array
