"""`jaxuq convergence`."""

from typing import Annotated

from typer import Option

from .._study.messages import as_json, say
from .options import Decimal, Encoding, Json, Sheet, Strict, TableFile, Where, Zone
from .terminal import Exit, session, start_jax


def convergence(
    table: TableFile,
    output: Annotated[str, Option(metavar="COLUMN", help="The quantity of interest.")],
    size: Annotated[
        str | None, Option(metavar="COLUMN", help="The mesh size h.")
    ] = None,
    cells: Annotated[
        str | None, Option(metavar="COLUMN", help="The number of cells.")
    ] = None,
    dim: Annotated[
        int | None, Option(min=1, max=4, metavar="D", help="Dimensions, for --cells.")
    ] = None,
    where: Where = None,
    zone: Zone = None,
    order: Annotated[
        float | None, Option(metavar="P", help="The scheme's formal order, if known.")
    ] = None,
    confidence: Annotated[float, Option(metavar="LEVEL", help="For the band.")] = 0.95,
    sheet: Sheet = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    strict: Strict = False,
    json: Json = False,
) -> None:
    """The order, GCI and calibrated band of one quantity on several meshes.

    Each COLUMN is a header, or a column's number from 1.
    """
    with session() as show:
        if (size is None) == (cells is None) or (cells is None) != (dim is None):
            raise ValueError(
                "Give either --size COLUMN, or --cells COLUMN with --dim D."
            )
        start_jax()
        from .series import analyse, read_series

        options = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        meshes = read_series(
            table, output, size or cells or "", dim, zone, where=where or [], **options
        )
        result = analyse(meshes, order, confidence)
        show(as_json(result.fields()) if json else str(result))
        if objection := strict and result.objection:
            say(objection)
        if result.left_out:
            raise SystemExit(Exit.RUNS_MISSING)
        if objection:
            raise SystemExit(Exit.NOT_MET)
