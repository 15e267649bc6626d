"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="A TOML study file.")]
TableFile = Annotated[Path, Argument(metavar="TABLE", help="CSV, xlsx or solver text.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The results folder. Default: beside the study."),
]
Jobs = Annotated[
    int, Option(min=1, max=1024, metavar="N", help="Runs to make at once.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Store = Annotated[
    Path | None,
    Option(metavar="PATH", help="The run store. Default: in the results folder."),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Strict = Annotated[
    bool,
    Option("--strict", help="Exit with 4 unless trusted, and within what is allowed."),
]
Renames = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="NAME=COLUMN",
        help="A column's header or number, if not the study's name.",
    ),
]
Where = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUE", help="Read only the rows that have this value."),
]
Zone = Annotated[str | None, Option(metavar="NAME", help="The zone of a Tecplot file.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark, . or ,")]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="For text that is not Unicode.")
]
