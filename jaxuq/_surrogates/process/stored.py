"""The arrays of a saved process, as docs/files.md lists them."""

from typing import Any, NamedTuple

import numpy as np

from ..._errors import require
from ..saved import SavedFit
from .kernel import ABSENT, SCALARS, Hyperparameters
from .mesh_error import DRAWS, KNOTS, MeshError
from .posterior import Learned
from .regimes import Regimes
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


class Stored(NamedTuple):
    """All that a file holds of a process."""

    learned: Learned
    scale: InputScale | None
    regimes: Regimes | None


def stored_arrays(
    learned: Learned, scale: InputScale | None, regimes: Regimes | None
) -> dict[str, Any]:
    """The arrays by name."""
    arrays = dict(zip(_NAMES, learned.hyper, strict=True)) | {
        "logarithmic": learned.warp.logarithmic,
        "warp_pivot": learned.warp.pivot,
        "warp_width": learned.warp.width,
        "anchor": learned.anchor,
        "mesh_error": learned.mesh_error.centre,
        "mesh_draws": learned.mesh_error.draws,
        "order": learned.mesh_error.order,
    }
    if scale is not None:
        arrays |= {"input_knots": scale.knots, "input_slopes": scale.slopes}
    if regimes is not None:
        arrays |= {f"regime_{name}": value for name, value in regimes._asdict().items()}
    return arrays | {"parts": np.array([scale is not None, regimes is not None])}


def read_arrays(saved: SavedFit, runs: int, inputs: int, outputs: int) -> Stored:
    """The inverse of `stored_arrays`, for every version."""

    def read(name: str, *shape: int) -> np.ndarray:
        if saved.version < 2 and name in _SINCE_VERSION_2:
            return np.full((outputs, *shape), _SINCE_VERSION_2[name])
        return saved.read(name, (outputs, *shape))

    scaled, jumps = (
        saved.read("parts", (2,), bool) if saved.version > 1 else (False, False)
    )
    scale = regimes = None
    if scaled:
        shape = (inputs, len(SCORES))
        scale = InputScale(
            saved.read("input_knots", shape), saved.read("input_slopes", shape)
        )
        require(np.diff(scale.knots) > 0, "input_knots must rise.")
    if jumps:
        size = 2 * inputs + 2
        shapes = {
            "labels": (runs,),
            "weights": (size,),
            "root": (size, size),
            "order": (),
        }
        regimes = Regimes(
            **{k: saved.read(f"regime_{k}", shape) for k, shape in shapes.items()}
        )
        inputs += 1
    scalars, vectors = _NAMES[:SCALARS], _NAMES[SCALARS:]
    learned = Learned(
        Hyperparameters(*map(read, scalars), *(read(name, inputs) for name in vectors)),
        Warp(read("logarithmic") != 0, read("warp_pivot"), read("warp_width")),
        read("anchor", inputs),
        MeshError(
            read("mesh_error", KNOTS), read("mesh_draws", DRAWS, KNOTS), read("order")
        ),
    )
    return Stored(learned, scale, regimes)
