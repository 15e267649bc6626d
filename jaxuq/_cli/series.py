"""Grid convergence of one column of a table."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._convergence.extrapolate import Extrapolation, extrapolate
from .._convergence.gci import GridConvergence, caution, gci, least_squares_gci
from .._errors import listing, require, warn
from .._runs.meshes import SAME_MESH
from .._study.columns import mesh_numbers, numbers, read_numbers, where_hint, zone_rows
from .._study.counts import converges, converges_as_counts, named_as_counts
from .._study.messages import blaming
from .._tables import Table
from .._tables.notation import as_count
from .._tables.read import Counts


class Meshes(NamedTuple):
    """An output's header and values, and the rows that were left out for having none."""

    name: str
    h: Float[np.ndarray, " n"]
    y: Float[np.ndarray, " n"]
    left_out: list[int]


@dataclasses.dataclass(frozen=True)
class Series:
    """The calibrated band, and the customary indices where there are enough meshes."""

    name: str
    band: Extrapolation
    three_grid: GridConvergence | None
    least_squares: GridConvergence | None
    left_out: list[int]

    @property
    def caution(self) -> str | None:
        """Why the three-grid index may be far too small, if it may."""
        three = self.three_grid
        return None if three is None else caution(three, self.band.stated_order)

    @property
    def objection(self) -> str | None:
        """Why `--strict` is not met, if it is not."""
        if self.band.behaviour in ("monotone", "converged"):
            return None
        values = ", ".join(f"{y:.10g}" for y in self.band.y[:3][::-1])
        how = (
            "oscillates"
            if self.band.behaviour == "oscillatory"
            else "changes too much to be converging"
        )
        return (
            f"--strict is not met: {self.name} {how} on the three finest meshes "
            f"({values}). Add a finer mesh."
        )

    def fields(self) -> dict[str, Any]:
        """The result for `--json`. `order` and `gci` are the three-grid figures."""

        def of(result: Any, *more: str) -> dict[str, Any] | None:
            names = ("value", "interval", "order", "behaviour", *more)
            return None if result is None else {n: getattr(result, n) for n in names}

        band, three = of(self.band, "confidence") or {}, of(self.three_grid, "gci")
        return band | {
            "order": (three or band)["order"],
            "gci": three and three["gci"],
            "h": self.band.h,
            "y": self.band.y,
            "extrapolate": band,
            "three_grid_gci": three,
            "least_squares_gci": of(self.least_squares, "gci"),
            "caution": self.caution,
            "left_out": self.left_out,
        }

    def __str__(self) -> str:
        band = self.band
        lines = [f"{self.name} on {len(band.h)} meshes: {band.behaviour}", ""]
        lines.append(f"{'h':>14}{'value':>18}")
        lines += [f"{h:14.6g}{y:18.10g}" for h, y in zip(band.h, band.y, strict=True)]
        lines += ["", f"{'':22}{'order':>6}{'limit':>15}{'GCI':>10}  interval"]
        for title, result in (
            ("Three-grid GCI", self.three_grid),
            ("Least-squares GCI", self.least_squares),
            (f"Calibrated {100 * band.confidence:g}% band", band),
        ):
            if result is not None:
                order, value = _shown(result.order, ".2f"), _shown(result.value, ".7g")
                index = _percent(float(getattr(result, "gci", np.nan)))
                ends = " to ".join(f"{end:.7g}" for end in result.interval)
                lines.append(f"{title:22}{order:>6}{value:>15}{index:>10}  {ends}")
        if band.behaviour == "divergent":
            lines.append(
                "\nThe finest meshes diverge. The band holds only if finer ones converge."
            )
        if self.caution:
            lines.append(f"\n{self.caution} Prefer the calibrated band.")
        return "\n".join(lines)


def _shown(value: Any, form: str) -> str:
    return format(float(value), form) if np.isfinite(value) else "-"


def _percent(share: float) -> str:
    """A percentage that never shows as zero unless it is."""
    text = _shown(share, ".3%")
    return f"{100 * share:.1e}%" if share and text == "0.000%" else text


def read_series(
    path: Path,
    output: str,
    measure: str,
    dim: int | None,
    zone: str | None,
    **options: Any,
) -> Meshes:
    """The meshes that have an output. With `dim`, the column `measure` counts cells."""
    counts = None if dim is None else Counts(measure, dim)
    table = read_numbers(path, [measure, output], counts=counts, **options)
    with blaming(path):
        require(
            table.header(measure) != table.header(output),
            f"column {table.header(output)!r} cannot be both the output and the mesh.",
        )
        rows = zone_rows(table, zone)
        place = f"column {table.header(measure)!r}"
        y = numbers(table, output, rows, complete=False)
        left_out = table.rows[rows[~np.isfinite(y)]].tolist()
        rows, y = rows[np.isfinite(y)], y[np.isfinite(y)]
        require(len(y) > 0, f"column {table.header(output)!r} has no values.")
        first = table[measure][rows[0]]
        require(
            not (dim is None and isinstance(first, str) and as_count(first)),
            f"{place} holds {str(first)!r}. Are these counts of cells? Then give --cells "
            "and --dim in place of --size.",
        )
        size = mesh_numbers(table, measure, rows, counted=dim is not None)
        lines = table.rows[rows]
        rising = np.argsort(size)
        same = np.flatnonzero(np.diff(size[rising]) <= SAME_MESH * size[rising][1:])
        for k in same[:1]:
            pair = " and ".join(map(str, np.sort(lines[rising[k : k + 2]])))
            raise ValueError(
                f"rows {pair}, {place}: the mesh is repeated. Give each once."
                + where_hint(table)
            )
    if left_out:
        warn(
            f"{path}: row {listing(left_out)} has no value of {table.header(output)!r}, "
            "so it is left out as a failed run."
        )
    if dim is None:
        _ask_if_counts(path, table, measure, size[rising], y[rising])
    h = size if dim is None else size ** (-1 / dim)
    return Meshes(table.header(output), h, y, left_out)


def _ask_if_counts(
    path: Path,
    table: Table,
    measure: str,
    size: Float[np.ndarray, " n"],
    y: Float[np.ndarray, " n"],
) -> None:
    """Question rising whole sizes whose header or outputs are those of counts.

    At a singularity, sizes of 8, 4 and 2 give such outputs too, so only both signs
    together stop the command.
    """
    named = named_as_counts(table, measure)
    if np.any(size % 1) or (table.unit(measure) not in (None, "-") and not named):
        return
    question = (
        f"{path}: are the values in column {table.header(measure)!r} counts of cells? "
        f"As sizes, they make {size[0]:.15g} the finest mesh. For counts, give --cells in "
        "place of --size, with --dim 1 if they are along one side, or --dim 2 or 3 for "
        "totals."
    )
    if named and not converges(size, y) and len(size) > 2:
        raise ValueError(f"{question} If they are sizes, name the column h.")
    if named or converges_as_counts(size, y):
        warn(question)


def analyse(meshes: Meshes, order: float | None, confidence: float) -> Series:
    """Every method that the number of meshes allows."""
    name, h, y, left_out = meshes
    require(
        len(h) >= (3 if order is None else 2),
        f"The table has {len(h)} meshes{' with a value' * bool(left_out)}. It needs three, "
        "or two and --order.",
    )
    return Series(
        name,
        extrapolate(h, y, order=order, confidence=confidence),
        gci(h, y) if len(h) > 2 else None,
        least_squares_gci(h, y) if len(h) > 3 else None,
        left_out,
    )
