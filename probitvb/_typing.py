"""Type aliases shared by the package."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
Selection = slice | Array
