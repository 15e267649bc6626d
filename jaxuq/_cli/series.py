"""Grid convergence of one column of a table."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._convergence.extrapolate import Extrapolation, extrapolate
from .._convergence.gci import GridConvergence, gci, least_squares_gci
from .._errors import listing, require
from .._runs.meshes import SAME_MESH
from .._study.run_table import numbers, zone_rows
from .._study.study import blaming
from .._tables import read_table


@dataclasses.dataclass(frozen=True)
class Series:
    """The calibrated band, and the customary indices where there are enough meshes."""

    name: str
    band: Extrapolation
    three_grid: GridConvergence | None
    least_squares: GridConvergence | None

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
                index = _shown(getattr(result, "gci", np.nan), ".3%")
                ends = " to ".join(f"{end:.7g}" for end in result.interval)
                lines.append(f"{title:22}{order:>6}{value:>15}{index:>10}  {ends}")
        if band.behaviour == "divergent":
            lines.append(
                "\nThe finest meshes diverge. The band holds only if finer ones converge."
            )
        return "\n".join(lines)


def _shown(value: Any, form: str) -> str:
    return format(float(value), form) if np.isfinite(value) else "-"


def read_series(
    path: Path,
    output: str,
    measure: str,
    dim: int | None,
    zone: str | None,
    **options: Any,
) -> tuple[str, np.ndarray, np.ndarray]:
    """The output's header, h and y. With `dim`, the column `measure` counts cells."""
    table = read_table(path, columns=[measure, output], **options)
    with blaming(path):
        require(
            table.header(measure) != table.header(output),
            f"column {table.header(output)!r} cannot be both the output and the mesh.",
        )
        rows = zone_rows(table, zone)
        size, y = numbers(table, measure, rows), numbers(table, output, rows)
        lines, place = table.rows[rows], f"column {table.header(measure)!r}"
        require(
            size > 0, f"row {listing(lines[size <= 0])}, {place}: it must be positive."
        )
        if dim is not None:
            # This catches 18.000 written for 18000, and sizes given as --cells.
            broken = np.abs(size - np.round(size)) > 1e-6 * size
            require(
                ~broken,
                f"row {listing(lines[broken])}, {place}: a number of cells must be whole. "
                "Use --size for mesh sizes, or --decimal if the point marks thousands.",
            )
        rising = np.argsort(size)
        same = np.flatnonzero(np.diff(size[rising]) <= SAME_MESH * size[rising][1:])
        for k in same[:1]:
            pair = " and ".join(map(str, np.sort(lines[rising[k : k + 2]])))
            raise ValueError(
                f"rows {pair}, {place}: the mesh is repeated. Give each once."
            )
    return table.header(output), size if dim is None else size ** (-1 / dim), y


def analyse(
    name: str, h: np.ndarray, y: np.ndarray, order: float | None, confidence: float
) -> Series:
    """Every method that the number of meshes allows."""
    require(
        len(h) >= (3 if order is None else 2),
        f"The table has {len(h)} meshes. It needs three, or two and --order.",
    )
    return Series(
        name,
        extrapolate(h, y, order=order, confidence=confidence),
        gci(h, y) if len(h) > 2 else None,
        least_squares_gci(h, y) if len(h) > 3 else None,
    )
