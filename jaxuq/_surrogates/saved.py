"""What a fit method may read from a surrogate's file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._errors import require


@dataclasses.dataclass(frozen=True)
class SavedFit:
    """The arrays of a saved surrogate, as `FitMethod.restore` gets them.

    `name in saved` says whether the file has an array, for one that older files lack.

    Attributes:
        version: The file's format version.
    """

    version: int
    _arrays: Mapping[str, Any] = dataclasses.field(repr=False)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def read(
        self, name: str, shape: tuple[int | None, ...], dtype: DTypeLike = np.float64
    ) -> Any:
        """One array, checked to be finite and of this shape. None is any length."""
        array: NDArray[np.float64] = np.array(self._arrays[name], dtype=np.float64)
        fits = array.ndim == len(shape) and all(
            wanted in (None, found)
            for wanted, found in zip(shape, array.shape, strict=True)
        )
        require(
            fits and np.isfinite(array).all(),
            f"{name} must be finite numbers of shape {shape}.",
        )
        return array.astype(dtype)
