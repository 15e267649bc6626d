"""The arrays of a saved process, as docs/files.md lists them."""

from typing import Any

import numpy as np

from ..._errors import require
from ..saved import SavedFit
from .kernel import ABSENT, Hyperparameters
from .mesh_error import DRAWS, KNOTS, MeshError
from .posterior import Learned
from .scales import SCORES, InputScale, Warp

FILE_VERSION = 2
# What version 1 lacks, with the values that leave its process as it was.
_SINCE_VERSION_2 = {
    "log_kinks": ABSENT,
    "log_jumps": ABSENT,
    "log_ridge": ABSENT,
    "log_rough_length": 0.0,
    "direction": 0.0,
    "warp_pivot": 0.0,
    "warp_width": 0.0,
}
_NAMES = [k if k == "direction" else f"log_{k}" for k in Hyperparameters._fields]


def stored_arrays(learned: Learned, scale: InputScale | None) -> dict[str, Any]:
    """The arrays by name."""
    arrays = dict(zip(_NAMES, learned.hyper, strict=True)) | {
        "logarithmic": learned.warp.logarithmic,
        "warp_pivot": learned.warp.pivot,
        "warp_width": learned.warp.width,
        "anchor": learned.anchor,
        "mesh_error": learned.mesh_error.centre,
        "mesh_draws": learned.mesh_error.draws,
        "order": learned.mesh_error.order,
        "scaled_inputs": np.array(scale is not None),
    }
    if scale is not None:
        arrays |= {"input_knots": scale.knots, "input_slopes": scale.slopes}
    return arrays


def read_arrays(
    saved: SavedFit, outputs: int, inputs: int
) -> tuple[Learned, InputScale | None]:
    """The inverse of `stored_arrays`, for every version."""

    def read(name: str, *shape: int) -> np.ndarray:
        if saved.version < 2 and name in _SINCE_VERSION_2:
            return np.full((outputs, *shape), _SINCE_VERSION_2[name])
        return saved.read(name, (outputs, *shape))

    scalars, vectors = _NAMES[:-2], _NAMES[-2:]
    learned = Learned(
        Hyperparameters(*map(read, scalars), *(read(name, inputs) for name in vectors)),
        Warp(read("logarithmic") != 0, read("warp_pivot"), read("warp_width")),
        read("anchor", inputs),
        MeshError(
            read("mesh_error", KNOTS), read("mesh_draws", DRAWS, KNOTS), read("order")
        ),
    )
    if saved.version < 2 or not saved.read("scaled_inputs", ()):
        return learned, None
    shape = (inputs, len(SCORES))
    scale = InputScale(
        saved.read("input_knots", shape), saved.read("input_slopes", shape)
    )
    require(np.diff(scale.knots) > 0, "input_knots must rise.")
    return learned, scale
