"""The container of a saved fit: a zip of one JSON header and NumPy arrays, with no pickle.

The content is any nest of dicts, lists, numbers, text, labels and arrays. A value that JSON lacks
is written as a dict with one key, a tag such as "@array".
"""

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
from ..utils.memory import LARGE_BLOCK, require_memory
from ..utils.types import Array
from . import labels

FORMAT, VERSION = "probitvb", 3
# The errors that content of the wrong type or size gives rise to.
FAULTS = LookupError, TypeError, ValueError, AttributeError, ArithmeticError


class UnstorableError(TypeError):
    """A value has no place in the format."""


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


def _pack(value: Any, arrays: dict[str, Array]) -> Any:
    """Turn a value into JSON's types. Its arrays are replaced by names, and added to `arrays`."""
    if isinstance(value, np.generic):
        value = labels.storable(value)
    if value is None or isinstance(value, labels.PLAIN):
        return value
    if isinstance(value, list):
        return [_pack(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"@tuple": _pack(list(value), arrays)}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("@") for key in value):
            return {key: _pack(item, arrays) for key, item in value.items()}
        return {"@dict": _pack([list(value), list(value.values())], arrays)}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays[name := f"{len(arrays)}.npy"] = value
        return {"@array": name}
    if isinstance(value, pd.DataFrame) and value.index.equals(value.columns):
        return {"@square": _pack([value.to_numpy(dtype=float), value.columns.tolist()], arrays)}
    if isinstance(value, ModuleType):
        return {"@module": value.__name__}
    if parts := labels.take_apart(value):
        return {"@label": _pack(parts, arrays)}
    raise UnstorableError(f"it cannot hold a {type(value).__name__}")


def _unpack(value: Any, array: Callable[[str], Array]) -> Any:
    """Reverse `_pack`. `array` fetches an array by its name."""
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


def can_hold(value: Any) -> bool:
    """Whether a file can hold one of the caller's objects. A named tuple would lose its names."""
    try:
        _pack(value, {})
    except (TypeError, ValueError):  # the latter for a square frame of text
        return False
    return not hasattr(value, "_fields") and not np.ma.isMaskedArray(value)


def round_trip(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content as `read` would after `write`, but with no file and no array copied."""
    arrays: dict[str, Array] = {}
    return _unpack(json.loads(json.dumps(_pack(content, arrays))), arrays.__getitem__)


def write(path: str | os.PathLike, content: dict[str, Any]) -> None:
    """Write the content to a file, which replaces any old one only once it is whole."""
    arrays: dict[str, Array] = {}
    header = {"format": FORMAT, "version": VERSION, "probitvb": __version__}
    text = json.dumps({**header, "content": _pack(content, arrays)})
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(zipfile.ZipInfo("header.json"), text)
        for name, array in arrays.items():
            with bundle.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def damaged(path: str | os.PathLike, error: Exception) -> DataError:
    """Return the error for a file whose reading ended in `error`."""
    return DataError(
        f"{os.fspath(path)!r} is damaged, or is not a file written by probitvb's save() "
        f"({type(error).__name__}: {error}). Restore it from a copy, or fit the model again."
    )


def read(path: str | os.PathLike) -> tuple[int, dict[str, Any]]:
    """Return a file's format version and content. Only members that the header names are read."""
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
    """A reader of a zip's members, which believes nothing that they state until it is checked."""

    def __init__(self, bundle: zipfile.ZipFile, size: int) -> None:
        self._bundle, self._size, self._unpacked = bundle, size, 0

    def checked(self, name: str) -> zipfile.ZipInfo:
        """Return a member's entry, if its stated size is possible and fits in memory."""
        info = self._bundle.getinfo(name)
        if info.compress_type != zipfile.ZIP_STORED:  # someone has zipped the file again
            self._unpacked += info.file_size
            require_memory(self._unpacked / 8, "Unpacking the file", "It may be damaged.")
        elif info.file_size > self._size:
            raise ValueError(f"{name} is said to be larger than the whole file")
        return info

    def array(self, name: str) -> Array:
        """Return the array in a member, if its checksum holds and its shape fits its size."""
        info, npy = self.checked(name), np.lib.format
        # The checksum is compared at the member's end. That must come first, since NumPy reads an
        # array's header as Python, and a damaged one can fail or warn in any way.
        with self._bundle.open(info) as member:
            while member.read(LARGE_BLOCK):
                pass
        with self._bundle.open(info) as member:
            is_short = npy.read_magic(member) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
            shape, _, dtype = read_header(member)
            if math.prod(shape) * max(dtype.itemsize, 1) != info.file_size - member.tell():
                raise ValueError(f"{name} does not hold the shape that it states, {shape}")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)
