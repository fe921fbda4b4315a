"""Writing a file so that a failure leaves the old one as it was."""

from __future__ import annotations

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """Open a draft beside `path`, which takes its place once the block has ended without error.

    A pipe or a device has no content to protect and must not be replaced, so it is written to.
    """
    target, name = Path(path).expanduser(), repr(os.fspath(path))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {name}: it is a folder.")
    if target.exists() and not target.is_file():
        with open(target, "wb") as file:
            yield file
        return
    target = target.resolve()  # a link goes on pointing at the file
    _require_writable(target, name)
    draft = target.with_name(f".probitvb-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _require_writable(target: Path, name: str) -> None:
    """Renaming a draft asks no permission of the file that it replaces, so that is asked here."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {name}: its folder does not exist.")
    if target.exists() and not (target.stat().st_mode & _WRITABLE and os.access(target, os.W_OK)):
        raise PermissionError(
            f"Cannot write {name}: it is read-only. Choose another name, or make it writable."
        )
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {name}: its folder is read-only.")
