"""Surrogates as versioned JSON. The format is described in docs/files.md."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from .._errors import is_traced, listing, require
from .._runs.runs import Runs
from .._runs.store import with_nulls
from .chaos.polynomial_chaos import PolynomialChaos
from .lattice.lattice import Lattice
from .process.gaussian_process import GaussianProcess
from .response_surface.polynomial import Polynomial
from .response_surface.rational import Rational
from .response_surface.richardson import Richardson
from .saved import SavedFit
from .surrogate import DEFINED_METHODS, FitMethod, Surrogate

FORMAT = "jaxuq-surrogate"
MOST_BYTES = 2**30

_BUILT_IN: dict[str, type[FitMethod]] = {
    kind.__name__: kind
    for kind in (
        GaussianProcess,
        Lattice,
        Polynomial,
        PolynomialChaos,
        Richardson,
        Rational,
    )
}
# The first format whose runs may have several sizes, or gradients. Other runs keep an
# older one.
RUNS_VERSION = 3
# The newest format that this release reads.
VERSION = max(RUNS_VERSION, *(kind._file_version for kind in _BUILT_IN.values()))


def save(path: str | os.PathLike[str], surrogate: Surrogate) -> None:
    """Write a surrogate and its runs to a JSON file, with every digit.

    An existing file is replaced only once the new one is complete. A surrogate of your
    own class is first rebuilt from the text, and is refused unless it comes back the same.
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
    text = _text(surrogate)
    require(len(text) < MOST_BYTES, "The file would pass the limit of 1 GiB.")
    if type(surrogate.method) not in _BUILT_IN.values():
        _require_round_trip(surrogate, text)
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

    The file holds only numbers and names, so reading it runs no code from it and imports
    nothing. Define or import a `FitMethod` of your own before you load its surrogates.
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
    kind = _method_class(document.get("method"), path)
    fault = f"{path} is damaged"
    if kind not in _BUILT_IN.values():
        fault += f", or {kind.__name__} has changed since it was saved"
    try:
        return _surrogate(kind, document)
    except KeyError as error:
        raise ValueError(f"{fault}: it lacks {error}.") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"{fault}: {error}") from None


def _text(surrogate: Surrogate) -> str:
    method, runs, arrays = surrogate.method, surrogate.runs, surrogate.arrays()
    kind = type(method)
    require(
        kind.restore is not FitMethod.restore,
        f"{kind.__name__} must define restore(runs, saved), or the file could not be "
        "loaded. See docs/extending.md.",
    )
    for name, array in arrays.items():
        require(
            eqx.is_array_like(array) and not np.iscomplexobj(array),
            f"{name} is not an array of real numbers. Define "
            f"{type(surrogate).__name__}.arrays to say what is saved.",
        )
        require(
            np.isfinite(array),
            f"The fit failed, so there is nothing to save: {name} is not finite. See "
            ".diagnostics.",
        )
    # Only jaxuq's methods have bare names, so a later one cannot clash with a user's.
    own = kind not in _BUILT_IN.values()
    version = kind._file_version
    table = {"names": runs.names, "x": runs.x, "y": runs.y, "h": runs.h}
    if runs.h is not None and runs.h.ndim == 2:
        version = max(version, RUNS_VERSION)
        table["size_names"] = runs.size_names
    if runs.gradient is not None:
        version = max(version, RUNS_VERSION)
        table["gradient"] = with_nulls(runs.gradient)
    document = {
        "format": FORMAT,
        "version": version,
        "method": f"{kind.__module__}.{kind.__qualname__}" if own else kind.__name__,
        "settings": method.settings(),
        "runs": table,
        "fit": arrays,
    }

    def plain(value: Any) -> Any:
        require(
            eqx.is_array(value),
            f"A setting of {kind.__name__} is a {type(value).__name__}, which a file "
            "cannot hold. Define settings and from_settings to give it a name.",
        )
        return np.asarray(value).tolist()

    return json.dumps(document, default=plain, allow_nan=False)


def _require_round_trip(surrogate: Surrogate, text: str) -> None:
    """Find a mistake in a user's class now, while the surrogate is still in memory."""
    kind = type(surrogate.method)
    fault = (
        f"Nothing was saved, since {kind.__name__}.from_settings and restore do not "
        "rebuild the surrogate"
    )
    try:
        rebuilt = _surrogate(kind, json.loads(text))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{fault}: {error!r}") from error
    require(
        isinstance(rebuilt, type(surrogate))
        and json.loads(_text(rebuilt)) == json.loads(text),
        f"{fault}: its class, settings or arrays differ.",
    )


def _method_class(name: Any, path: str | os.PathLike[str]) -> type[FitMethod]:
    """The class that a file names, from among those that the program has defined."""
    require(isinstance(name, str), f"{path} is damaged: it lacks 'method'.")
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    own = {k: v for k, v in DEFINED_METHODS.items() if not k.startswith("jaxuq.")}
    if name in own:
        return own[name]
    # The class may have moved, as from a script to a module.
    short = name.rpartition(".")[2]
    matches = [full for full, kind in own.items() if kind.__name__ == short]
    require(
        bool(matches),
        f"{path} was fitted by {name!r}, which is unknown here. Define or import that "
        "FitMethod before you call load, which imports nothing itself."
        + " If it is one of jaxuq's, upgrade jaxuq."
        * (name == short),
    )
    require(
        len(matches) == 1,
        f"{path} was fitted by {name!r}, which could be any of {listing(matches)}. "
        'Import only one of them, or put its full name under "method" in the file.',
    )
    return own[matches[0]]


def _surrogate(kind: type[FitMethod], document: dict[str, Any]) -> Surrogate:
    method = kind.from_settings(_with_tuples(document["settings"]))
    table = document["runs"]
    columns = {key: table[key] for key in ("x", "y", "h", "names")}
    sizes = table["size_names"] if np.ndim(table["h"]) == 2 else None
    runs = Runs(**columns, size_names=sizes, gradient=table.get("gradient"))
    return method.restore(runs, SavedFit(int(document["version"]), document["fit"]))


def _with_tuples(value: Any) -> Any:
    """JSON turns tuples into lists, which a static field cannot hold."""
    if isinstance(value, dict):
        return {key: _with_tuples(each) for key, each in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
