"""A mapping that cannot be changed once it is made."""

from __future__ import annotations

from typing import Any, NoReturn


class FrozenDict(dict):
    """It is still a dict, so it prints, compares, pickles and turns into JSON as one."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("This mapping is read-only. Change a copy, made with dict(...).")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return type(self), (dict(self),)
