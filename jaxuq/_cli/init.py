"""`jaxuq init`."""

import os
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument

from .terminal import session


def init(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="Where to write it.")
    ] = Path(),
) -> None:
    """Write a commented study that runs as it is."""
    with session() as show:
        from .._study.folder import write

        study = folder if folder.suffix == ".toml" else folder / "study.toml"
        targets = {"study.toml": study, "solve.py": study.with_name("solve.py")}
        for target in targets.values():
            if os.path.lexists(target):
                raise ValueError(f"{target} exists already. Name another folder.")
        starter = resources.files(__package__) / "starter"
        for name, target in targets.items():
            write(target, (starter / name).read_text(encoding="utf-8"))
        show(f"Wrote {study} and its solver. Next: jaxuq run {study}")
