"""A study file, checked before any solver time is spent."""

import contextlib
import dataclasses
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import designs
from .._assess.verdict import NARROW
from .._errors import require
from .._inputs.inputs import Inputs
from .._runs.meshes import LEAST_MESH_RATIO
from .._surrogates.process.gaussian_process import MOST_INPUTS, MOST_RUNS
from .._tables.spelling import decode
from .schema import Document, Mesh, validated
from .variables import Interval, Variable, correlation_matrix, variable

VERSION = 1
MOST_BYTES = 2**20


@contextlib.contextmanager
def blaming(place: object) -> Iterator[None]:
    """Start each line of a `ValueError` with the file or key that it is about."""
    try:
        yield
    except ValueError as error:
        lines = str(error).splitlines()
        raise ValueError("\n".join(f"{place}: {line}" for line in lines)) from None


class RunBudget(NamedTuple):
    """When to stop adding runs, and whether falling short of `target` is a failure."""

    target: float
    max_runs: int
    required: bool


@dataclasses.dataclass(frozen=True)
class Study:
    """What a study file says."""

    path: Path
    text: str
    document: Document
    variables: dict[str, Variable]

    @property
    def names(self) -> list[str]:
        return list(self.variables)

    @property
    def mesh(self) -> Mesh:
        return self.document.mesh or Mesh()

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.document.analysis.seed)

    @property
    def event(self) -> dict[str, Any]:
        """The arguments that `assess` and `suggest` share."""
        failure = self.document.failure
        limits = {"below": failure.below, "above": failure.above}
        return {**limits, "order": self.mesh.order, "key": self.key}

    def budget(
        self, planned: int, target: float | None, max_runs: int | None
    ) -> RunBudget | None:
        """How far to go beyond the design, if at all. The options overrule the study's keys."""
        analysis, name = (
            self.document.analysis,
            "--max-runs" if max_runs else "analysis.max_runs",
        )
        target, most = target or analysis.target, max_runs or analysis.max_runs
        if target is None and most is None:
            return None
        most = most or min(2 * planned, MOST_RUNS)
        require(most >= planned, f"{name} is below the {planned} runs of the design.")
        # No interval reaches a ratio of 1, so --max-runs alone spends all that it allows.
        return RunBudget(
            target or (1 if max_runs else NARROW), most, target is not None
        )

    def inputs(self) -> Inputs:
        """The joint distribution, for a failure probability."""
        failure = self.document.failure
        laws: dict[str, Any] = {name: each.law for name, each in self.variables.items()}
        with blaming(self.path):
            for name, law in laws.items():
                require(
                    not isinstance(law, Interval),
                    f"inputs.{name} is an interval, which has no probability. Use "
                    "jaxuq bounds, or give it a distribution.",
                )
            require(
                failure.below is not None or failure.above is not None,
                "failure.below or failure.above is missing. Give one or both.",
            )
            require(
                len(laws) <= MOST_INPUTS,
                f"inputs has {len(laws)} entries, and the limit is {MOST_INPUTS}.",
            )
            return Inputs(
                laws, correlation_matrix(self.names, self.document.correlation)
            )

    def sizes(self) -> list[float] | None:
        """The meshes to run, from coarse to fine."""
        if self.document.mesh is None:
            return None
        require(self.mesh.sizes is not None, f"{self.path}: mesh.sizes is missing.")
        return sorted(self.mesh.sizes or (), reverse=True)

    def design(self) -> designs.Design:
        """The runs to make, which `assess` is known to accept."""
        plan, inputs = self.document.design, self.inputs()
        options: dict[str, Any] = {"mesh_sizes": self.sizes()}
        with blaming(self.path):
            if plan.method in ("latin_hypercube", "space_filling"):
                require(
                    plan.runs is not None or plan.method == "space_filling",
                    "design.runs is missing.",
                )
                require(
                    plan.spread is None, "design.spread does not apply to this method."
                )
                options |= {"n": plan.runs, "key": self.key}
            elif plan.method in ("box_behnken", "central_composite"):
                require(
                    plan.runs is None,
                    f"design.runs is fixed by {plan.method}. Leave it out, or set "
                    'design.method = "latin_hypercube".',
                )
            else:
                options |= {"n": plan.runs, "order": self.mesh.order or 2}
            if plan.spread is not None:
                options["spread"] = plan.spread
            with blaming("design"):
                design = getattr(designs, plan.method)(inputs, **options)
            least = len(inputs) + 2 + (len(self.mesh.sizes or ()) > 1)
            require(
                least <= len(design) <= MOST_RUNS,
                f"design has {len(design)} runs, but the analysis takes {least} to "
                f'{MOST_RUNS}. Set design.method = "latin_hypercube" and design.runs.',
            )
        return design


def load_study(path: Path) -> Study:
    """Read and check a study. It runs nothing."""
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    with blaming(path):
        require(len(data) <= MOST_BYTES, "it is over the limit of 1 MiB for a study.")
        text, content = _parsed(data)
        version = content.get("version", VERSION)
        require(
            not isinstance(version, int) or version <= VERSION,
            f"it has format version {version}, but this jaxuq reads up to version "
            f"{VERSION}. Upgrade jaxuq.",
        )
        document = validated(Document, content)
        variables = {
            name: variable(name, each) for name, each in document.inputs.items()
        }
        _check(document)
    return Study(path, text, document, variables)


def _parsed(data: bytes) -> tuple[str, dict[str, Any]]:
    try:
        text = decode(data)
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {row} is not UTF-8. Save the file as UTF-8.") from None
    try:
        return text, tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hints = {
            "\\": " Put a pattern or a Windows path in single quotes.",
            "\u201c": " Use straight quotation marks.",
            "\u00a0": " Replace the no-break spaces by plain ones.",
        }
        line = str(error).rpartition("at line ")[2].partition(",")[0]
        source = text.split("\n")[int(line) - 1] if line.isdecimal() else ""
        hint = "".join(advice for sign, advice in hints.items() if sign in source)
        shown = f" The line is {source.strip()[:100]!r}." if source else ""
        raise ValueError(f"it is not valid TOML: {error}.{shown}{hint}") from None


def _check(document: Document) -> None:
    failure, mesh = document.failure, document.mesh
    if failure.below is not None and failure.above is not None:
        require(
            failure.below < failure.above,
            "failure.below must be less than failure.above, or every output fails.",
        )
    require(
        failure.output not in document.inputs,
        f"failure.output is {failure.output!r}, which is an input. Rename one.",
    )
    if mesh is None:
        return
    require(
        "h" not in (*document.inputs, failure.output),
        "h is the mesh size, so no entry of inputs, nor failure.output, can be named h.",
    )
    sizes = np.sort(mesh.sizes or [])
    require(
        sizes[1:] > LEAST_MESH_RATIO * sizes[:-1],
        f"mesh.sizes must differ by more than 5% each, got {mesh.sizes}.",
    )
    require(
        len(sizes) + len(mesh.extra_sizes or ()) <= 12,
        "mesh.sizes and mesh.extra_sizes may hold at most 12 meshes together.",
    )
