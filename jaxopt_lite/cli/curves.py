"""Which curve each row of a table belongs to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from .files import Note
from .header import BLANKS
from .table import Cells, Table

_MOST_NAMED = 20


class Labels:
    """Tables are mostly sorted by label, so only the first row of each run is kept."""

    def __init__(self, table: Table, places: Sequence[int]) -> None:
        self._table, self._places = table, places
        self._runs: list[pl.DataFrame] = []
        self._lengths: list[np.ndarray] = []

    def add(self, piece: Cells) -> None:
        if not self._places:
            return
        frame = pl.DataFrame({str(k): texts for k, texts in enumerate(piece.labels)}).fill_null("")
        is_new = pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
        heads = frame.select(is_new.arg_true()).to_series()
        runs = frame[heads].select(pl.all().str.strip_chars(BLANKS))
        for place, texts in zip(self._places, runs.get_columns()):
            if len(empty := (texts == "").arg_true()):
                line = piece.lines[heads[empty[0]]]
                raise ValueError(
                    f"At {self._table.where(line, place)}, the label is empty. Fill it in, or "
                    f"leave the {self._table.unit} out with --skip {line}."
                )
        self._runs.append(runs)
        self._lengths.append(np.diff(heads.to_numpy(), append=len(frame)))

    def finish(self, note: Note) -> tuple[np.ndarray | None, list[tuple[str, pl.Series]]]:
        """The number of each row's curve, and the labels in order of first appearance."""
        if not self._runs:
            return None, []
        runs = pl.concat(self._runs)
        typed = runs.unique(maintain_order=True)
        normal = pl.DataFrame([_normalised(texts, "NFC") for texts in typed.get_columns()])
        distinct = typed if normal.equals(typed) else normal.unique(maintain_order=True)
        curves = _numbered(normal, distinct)[_numbered(runs, typed)]
        columns = list(zip(map(self._table.column_name, self._places), distinct.get_columns()))
        for name, own in columns:
            _note_like_labels(
                own if len(columns) == 1 else own.unique(maintain_order=True), name, note
            )
        return np.repeat(curves, np.concatenate(self._lengths)), columns


def _normalised(texts: pl.Series, form: Any) -> pl.Series:
    is_ascii = texts.str.len_bytes().sum() == texts.str.len_chars().sum()
    return texts if is_ascii else texts.str.normalize(form)


def _numbered(rows: pl.DataFrame, distinct: pl.DataFrame) -> np.ndarray:
    if len(rows) == len(distinct):
        return np.arange(len(rows), dtype=np.uint32)
    found = rows.join(distinct.with_row_index(), rows.columns, "left", maintain_order="left")
    return found["index"].to_numpy()


def _note_like_labels(labels: pl.Series, column: str, note: Note) -> None:
    frame = pl.DataFrame({"label": labels, "key": _normalised(labels, "NFKC").str.to_uppercase()})
    if frame["key"].n_unique() == len(frame):
        return
    spellings = (
        frame.filter(pl.col("key").is_duplicated()).group_by("key", maintain_order=True).all()
    )
    if alike := [" and ".join(map(repr, own)) for own in spellings["label"].to_list()]:
        more = f"; and {len(alike) - _MOST_NAMED:,} more" * (len(alike) > _MOST_NAMED)
        note(
            f"Warning: labels in {column!r} that differ only in letter case or width are fitted "
            f"apart: {'; '.join(alike[:_MOST_NAMED])}{more}."
        )


def refuse_pooled_blocks(
    table: Table, lines: np.ndarray, x: np.ndarray, curves: np.ndarray | None
) -> None:
    """Under a title, a curve that begins again is another measurement. One that goes on is not."""
    if not (titles := sorted(dict(table.titles).items())):
        return
    blocks = np.searchsorted([line for line, _ in titles], lines, "right")
    rows = pl.DataFrame(
        {"block": blocks, "x": x, "curve": 0 * blocks if curves is None else curves}
    )
    spans = rows.drop_nans().group_by("curve", "block").agg(low=pl.min("x"), high=pl.max("x"))
    low, high = (pl.col(name).shift().over("curve") for name in ("low", "high"))
    again = spans.sort("block").filter((pl.col("low") <= high) & (pl.col("high") >= low))
    if len(again):
        line, text = titles[again["block"][0] - 1]
        raise ValueError(
            f"{table.unit.capitalize()} {line}, {text!r}, begins another block with the same "
            f"curves. Fit one at a time, with --skip {line}- and with --skip 1-{line - 1}, or pool "
            f"them with --skip {line}."
        )
