"""The arrays of a saved process, as docs/files.md lists them."""

from typing import Any, NamedTuple

import numpy as np

from ..._errors import require
from ..saved import SavedFit
from .kernel import ABSENT, BY_INPUT, BY_SIZE, Hyperparameters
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
# These end in an axis of sizes, which the file leaves out if there is only one.
_BY_SIZE = {"order", "regime_order", *(f"log_{name}" for name in BY_SIZE)}


class Stored(NamedTuple):
    """All that a file holds of a process."""

    learned: Learned
    scale: InputScale | None
    regimes: Regimes | None


def _unused(sizes: int, sloped: bool) -> list[str]:
    """What a file leaves out, unless its runs refine several sizes or have gradients."""
    return ["log_product"] * (sizes == 1) + ["log_slope_noise"] * (not sloped)


def stored_arrays(
    learned: Learned, scale: InputScale | None, regimes: Regimes | None, sloped: bool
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
    sizes = learned.mesh_error.order.shape[-1]
    for name in _unused(sizes, sloped):
        del arrays[name]
    if sizes == 1:
        arrays |= {name: arrays[name][..., 0] for name in _BY_SIZE & arrays.keys()}
    return arrays | {"parts": np.array([scale is not None, regimes is not None])}


def read_arrays(
    saved: SavedFit, runs: int, inputs: int, outputs: int, sizes: int, sloped: bool
) -> Stored:
    """The inverse of `stored_arrays`, for every version."""

    def read(name: str, *shape: int) -> np.ndarray:
        if name in _unused(sizes, sloped):
            return np.zeros(outputs)
        if saved.version < 2 and name in _SINCE_VERSION_2:
            return np.full((outputs, *shape), _SINCE_VERSION_2[name])
        return saved.read(name, (outputs, *shape))

    def by_size(name: str, *shape: int) -> np.ndarray:
        if sizes == 1:
            return saved.read(name, shape)[..., None]
        return saved.read(name, (*shape, sizes))

    def hyperparameter(field: str, name: str) -> np.ndarray:
        if field in BY_SIZE:
            return by_size(name, outputs)
        return read(name, inputs) if field in BY_INPUT else read(name)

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
        features = 1 + 2 * inputs + sizes
        regimes = Regimes(
            saved.read("regime_labels", (runs,)),
            saved.read("regime_weights", (features,)),
            saved.read("regime_root", (features, features)),
            by_size("regime_order"),
        )
        inputs += 1
    learned = Learned(
        Hyperparameters(*map(hyperparameter, Hyperparameters._fields, _NAMES)),
        Warp(read("logarithmic") != 0, read("warp_pivot"), read("warp_width")),
        read("anchor", inputs),
        MeshError(
            read("mesh_error", sizes * KNOTS),
            read("mesh_draws", DRAWS, sizes * KNOTS),
            by_size("order", outputs),
        ),
    )
    return Stored(learned, scale, regimes)
