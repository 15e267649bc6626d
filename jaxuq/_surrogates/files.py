"""Surrogates as versioned JSON. The format is described in docs/files.md."""

import dataclasses
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import is_traced, require
from .._runs.runs import Runs
from .lattice.lattice import Lattice
from .process.gaussian_process import GaussianProcess
from .response_surface.polynomial import Polynomial
from .response_surface.rational import Rational
from .response_surface.richardson import Richardson
from .surrogate import Surrogate

FORMAT = "jaxuq-surrogate"
VERSION = 1
MOST_BYTES = 2**30

_METHODS = {
    kind.__name__: kind
    for kind in (GaussianProcess, Lattice, Polynomial, Richardson, Rational)
}


def save(path: str | os.PathLike[str], surrogate: Surrogate) -> None:
    """Write a surrogate and its runs to a JSON file, with every digit.

    An existing file is replaced only once the new one is complete.
    """
    if not isinstance(surrogate, Surrogate):
        raise ValueError(
            f"save(path, surrogate) takes the result of fit, got {type(surrogate).__name__}."
        )
    require(not is_traced(surrogate), "Call save outside jit, vmap and grad.")
    require(
        surrogate.lower.ndim == 1,
        "This is a batch of surrogates from vmap. Save each member on its own.",
    )
    arrays = surrogate._stored()
    require(
        all(np.isfinite(array).all() for array in arrays.values()),
        "The fit failed, so there is nothing to save; see .diagnostics.problems.",
    )
    method, runs = surrogate.method, surrogate.runs
    settings = {f.name: getattr(method, f.name) for f in dataclasses.fields(method)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "method": type(method).__name__,
        "settings": settings,
        "runs": {"names": runs.names, "x": runs.x, "y": runs.y, "h": runs.h},
        "fit": arrays,
    }
    text = json.dumps(
        document, default=lambda a: np.asarray(a).tolist(), allow_nan=False
    )
    require(len(text) < MOST_BYTES, "The file would pass the limit of 1 GiB.")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its folder does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_text(text + "\n", encoding="utf-8")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Surrogate:
    """Read a surrogate that `save` wrote, in this release or an earlier one.

    The file holds only numbers and names, so reading it runs no code.
    """
    require(
        Path(path).stat().st_size <= MOST_BYTES, f"{path} is over the limit of 1 GiB."
    )
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a saved surrogate: bad JSON ({error})."
        ) from None
    require(
        isinstance(document, dict) and document.get("format") == FORMAT,
        f'{path} is not a saved surrogate: it lacks "format": "{FORMAT}".',
    )
    version = document.get("version")
    require(
        version in range(1, VERSION + 1),
        f"{path} has format version {version!r}, but this jaxuq reads up to version "
        f"{VERSION}. Upgrade jaxuq.",
    )
    try:
        return _surrogate(document)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _surrogate(document: dict[str, Any]) -> Surrogate:
    name, settings = document["method"], document["settings"]
    require(name in _METHODS, f"the method {name!r} is unknown.")
    # Every setting must be present, since a default in its place could be wrong.
    fields = dataclasses.fields(_METHODS[name])
    method = _METHODS[name](**{f.name: settings[f.name] for f in fields})
    runs = Runs(**{key: document["runs"][key] for key in ("x", "y", "h", "names")})

    def read(key: str, shape: tuple[int | None, ...], dtype: Any = np.float64) -> Any:
        array = np.array(document["fit"][key], dtype=np.float64)
        fits = array.ndim == len(shape) and all(
            wanted in (None, found)
            for wanted, found in zip(shape, array.shape, strict=True)
        )
        require(
            fits and np.isfinite(array).all(),
            f"{key} must be finite numbers of shape {shape}.",
        )
        return array.astype(dtype)

    return method._restore(runs, read)
