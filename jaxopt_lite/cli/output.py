"""Where a command's table and picture go."""

import io
import re
import sys
from pathlib import Path
from typing import Any

import polars as pl

from ..host.extras import optional
from ..host.files import replacing
from ..results.tables import cell_text

TABLES, _PICTURES = (".csv", ".json", ".parquet"), (".png", ".pdf", ".svg")
_SHOWN_ROWS = 100
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
# Or several with semicolons between them, as the numbers of a prior are in PEtab.
_SIGNED_NUMBER = r"^[-+][0-9]+(?:\.[0-9]+)?$|^[-+][0-9.]+(?:[eE][-+]?[0-9]+)?; ?[-+0-9.eE]+$"


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def printable(text: str) -> str:
    """Without the control characters by which a label could command a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def check_targets(
    output: Path | None,
    plot: Path | None,
    source: Path | None = None,
    *,
    tables: tuple[str, ...] = TABLES,
    option: str = "-o",
) -> None:
    """Before any work is done."""
    for name, path, kinds in ((option, output, tables), ("--plot", plot, _PICTURES)):
        if path is None:
            continue
        if path.suffix.lower() not in kinds:
            raise ValueError(f"{name} must end in one of {', '.join(kinds)}; got {path}.")
        if not path.expanduser().parent.is_dir():
            raise ValueError(f"{name} is in {path.parent}, which is no folder. Make it first.")
        if (
            source is not None
            and (own := path.expanduser()).exists()
            and source.exists()
            and own.samefile(source)
        ):
            raise ValueError(f"{name} would overwrite the data in {path}. Choose another name.")
    if plot is not None:
        optional("matplotlib", "cli").use("agg")


def _as_text(labels: pl.Expr) -> pl.Expr:
    """A spreadsheet would run a label such as =A1 as a formula."""
    would_run = labels.str.contains(_FORMULA) & ~labels.str.contains(_SIGNED_NUMBER)
    return pl.when(would_run).then("'" + labels).otherwise(labels).name.keep()


def _csv(frame: pl.DataFrame, separator: str = ",") -> bytes:
    names = pl.DataFrame({"name": frame.columns}).select(_as_text(pl.col("name")))["name"]
    guarded = frame.with_columns(_as_text(pl.col(pl.String)))
    return guarded.rename(dict(zip(frame.columns, names))).write_csv(separator=separator).encode()


def _show(frame: pl.DataFrame) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = [
        Column(Text(printable(name)), justify="right" if kind.is_numeric() else "left")
        for name, kind in frame.schema.items()
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    for row in frame.head(_SHOWN_ROWS).rows():
        table.add_row(*(Text(printable(cell_text(value))) for value in row))
    # Wider than any terminal, since a number that is cut to fit would be another number.
    Console(width=10_000).print(table)
    if len(frame) > _SHOWN_ROWS:
        note(f"These are {_SHOWN_ROWS} of {len(frame):,} rows. Give -o FILE for all of them.")


def write_table(frame: pl.DataFrame, path: Path | None) -> None:
    if path is None and sys.stdout.isatty():
        _show(frame)
    elif path is None:
        sys.stdout.buffer.write(_csv(frame))
        sys.stdout.flush()
    else:
        with replacing(path) as file:
            if (kind := path.suffix.lower()) == ".parquet":
                frame.write_parquet(buffer := io.BytesIO())
                file.write(buffer.getvalue())
            elif kind == ".json":
                file.write(frame.write_json().encode())
            else:
                file.write(_csv(frame, "\t" if kind == ".tsv" else ","))


def write_picture(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
    optional("matplotlib.pyplot", "cli").close(figure)
