"""The files of a problem. Each row knows its place, so that a refusal can name it."""

import contextlib
import csv
import difflib
import io
import math
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..host.extras import optional

_LISTS = ("sbml_files", "condition_files", "observable_files", "measurement_files")
_OPTIONAL = """observableTransformation noiseDistribution observableParameters noiseParameters
    preequilibrationConditionId nominalValue objectivePriorType objectivePriorParameters
    initializationPriorType initializationPriorParameters""".split()
_EMPTY = ("", "nan", "na")


class Row(NamedTuple):
    path: Path
    line: int
    cells: dict[str, str]

    def error(self, cause: object) -> ValueError:
        return ValueError(f"{self.path}, row {self.line}: {cause}.")

    @contextlib.contextmanager
    def about(self, column: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self.error(f"in {column}, {str(error).rstrip('.')}") from None

    def text(self, column: str, default: str | None = None) -> str:
        """Without a default it must not be empty."""
        if (found := self.cells.get(column, "")).lower() not in _EMPTY:
            return found
        if default is None:
            raise self.error(f"{column} is empty")
        return default

    def number(self, column: str, default: str | None = None) -> float:
        if (found := as_number(text := self.text(column, default))) is None:
            raise self.error(f"{column} must be a number; got {text!r}")
        return found

    def choice(self, column: str, choices: Collection[str], default: str | None = None) -> str:
        if (found := self.text(column, default)) not in choices:
            known = ", ".join(filter(None, choices))
            raise self.error(f"{column} must be one of {known}; got {found!r}")
        return found

    def entries(self, column: str) -> list[str | float]:
        """Numbers and names, with semicolons between them."""
        parts = [part.strip() for part in self.text(column, "").split(";")]
        found = [part if (n := as_number(part)) is None else n for part in parts]
        if any(isinstance(n, float) and math.isnan(n) for n in found):
            raise self.error(f"{column} has NaN among its entries")
        return [] if parts == [""] else found


def as_number(text: str) -> float | None:
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def read_rows(paths: list[Path], *needed: str) -> list[Row]:
    """Rows are counted as a spreadsheet does, where the header is the first."""
    return [row for path in paths for row in _rows(path, needed)]


def _rows(path: Path, needed: tuple[str, ...]) -> Iterator[Row]:
    content = path.read_bytes()
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    # Only the free text of names can hold other than ASCII, and a spreadsheet may have recoded it.
    reader = csv.reader(
        io.StringIO(content.decode(encoding, "replace"), None), "excel-tab", strict=True
    )
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise Row(path, reader.line_num, {}).error(f"it cannot be read ({error})") from None
    (first, header), *body = [(k, cells) for k, cells in lines if any(cells)] or [(1, [])]
    for name in needed:
        if name not in header:
            raise Row(path, first, {}).error(
                f"the column {name} is missing. Columns are parted by tabs"
            )
    for name in filter(None, header):
        if header.count(name) > 1:
            raise Row(path, first, {}).error(f"the column {name!r} is there twice")
    for name in sorted(set(header) - set(_OPTIONAL)):
        for meant in difflib.get_close_matches(name, sorted(set(_OPTIONAL) - set(header)), 1, 0.93):
            warnings.warn(f"{path}: the column {name!r} is not read. Is it {meant}?", stacklevel=6)
    for line, cells in body:
        named = zip(header, cells + [""] * len(header))
        row = Row(path, line, {name: cell for name, cell in named if name})
        if any(cell for cell, name in zip(cells, header + [""] * len(cells)) if not name):
            raise row.error("it has a cell beyond the named columns")
        yield row


def by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(row.text(column), row)) is not row:
            raise row.error(f"{row.text(column)!r} is in row {first.line} of {first.path.name} too")
    return found


def read_index(path: Path) -> dict[str, list[Path]]:
    """The files that a YAML file names, by its keys. They are local, and relative to it."""
    yaml = optional("yaml", "petab")
    try:
        index = yaml.safe_load(path.read_bytes())
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise ValueError(f"{path} has no format_version, so it is not a PEtab problem's YAML file.")
    version = index["format_version"]
    if not isinstance(version, str | int | float) or str(version).partition(".")[0] != "1":
        shown = version if isinstance(version, str | int | float) else "?"
        raise ValueError(f"{path}: format_version {shown} is not supported, only version 1.")
    if extensions := index.get("extensions"):
        names = ", ".join(map(str, extensions)) if isinstance(extensions, dict) else "?"
        raise ValueError(f"{path}: extensions of the format are not supported ({names}).")
    problems = index.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise ValueError(f"{path}: `problems` must list one problem; several are not supported.")
    if others := [
        k for k, v in problems[0].items() if v and k not in (*_LISTS, "visualization_files")
    ]:
        raise ValueError(f"{path}: {others[0]} is not supported.")
    found = {key: _paths(path, key, problems[0].get(key)) for key in _LISTS}
    if len(found["sbml_files"]) > 1:
        raise ValueError(f"{path}: several sbml_files are not supported.")
    return found | {"parameter_file": _paths(path, "parameter_file", index.get("parameter_file"))}


def _paths(index: Path, key: str, given: Any) -> list[Path]:
    names = [given] if isinstance(given, str) else given
    if not names or not isinstance(names, list) or not all(isinstance(n, str) for n in names):
        raise ValueError(f"{index}: {key} must name a file.")
    for name in names:
        if not (index.parent / name).is_file():
            raise FileNotFoundError(
                f"{index}: {key} names {name!r}, but there is no such local file."
            )
    return [index.parent / name for name in names]
