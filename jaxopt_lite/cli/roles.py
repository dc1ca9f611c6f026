"""Which names in a formula are columns, and which are parameters."""

import difflib
import re
from collections.abc import Collection, Sequence

from .files import Note
from .formula import CONSTANTS, Name
from .header import folded, tidy

_LIKENESS = 0.7


class Roles:
    def __init__(self, header: Sequence[str], declared: Collection[str], *, wide: bool) -> None:
        """`declared` are the names that an option treats as parameters."""
        self._header, self._declared, self._wide = header, declared, wide

    def _find(self, name: str, taken: Collection[int] = ()) -> int | None:
        """By its exact name, or else in another letter case if no other name has `taken` it."""
        places = [k for k, own in enumerate(self._header) if own == tidy(name)] or [
            k
            for k, own in enumerate(self._header)
            if folded(own) == folded(name) and k not in taken
        ]
        if len(places) > 1:
            raise ValueError(
                f"Columns {' and '.join(str(k + 1) for k in places)} of the header are both called "
                f"{name!r}. Rename one."
            )
        return places[0] if places else None

    def _likeliest(self, name: str, likeness: float) -> str | None:
        # A header often adds a unit, as in "time (s)".
        stems = {re.split(r"[ (\[/]", folded(own))[0]: own for own in self._header if own}
        stems |= {folded(own): own for own in self._header if own}
        close = difflib.get_close_matches(folded(name), stems, 1, likeness)
        return stems[close[0]] if close else None

    def _suggestion(self, name: str, likeness: float) -> str:
        close = self._likeliest(name, likeness)
        return (
            ""
            if close is None
            else f" Did you mean {close if close.isidentifier() else f'`{close}`'}?"
        )

    def _listing(self) -> str:
        names = [name for name in self._header if name]
        return f"The columns are {', '.join(names[:20])}{', ...' * (len(names) > 20)}."

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def column(self, name: str) -> int:
        if (place := self._find(name)) is None:
            raise ValueError(
                f"There is no column {name!r}.{self._suggestion(name, 0.5)} {self._listing()}"
            )
        return place

    def of_model(
        self, names: Sequence[Name], taken: Collection[int], note: Note
    ) -> tuple[dict[str, int], list[str]]:
        """The places of the columns, and the parameters. The columns `taken` have other uses."""
        plain = [name for name in names if name.quoted or name.text not in self._declared]
        exact = {k for k, own in enumerate(self._header) if own in [tidy(n.text) for n in plain]}
        if self._wide and exact:  # the parameter b must not be taken for the curve B
            taken = range(len(self._header))
        columns, unknown = {}, []
        for text, quoted in plain:
            place = self.column(text) if quoted else self._find(text, {*taken, *exact})
            if place is not None:
                columns[text] = place
                if self._header[place] != tidy(text):
                    if exact and not quoted and sum(map(str.isalpha, text)) == 1:
                        raise ValueError(
                            f"{text} may be a parameter, or the column {self._header[place]!r}. "
                            f"Write the column as it is spelt, or give --start {text}=1."
                        )
                    note(f"{text} is the column {self._header[place]!r}.")
            elif text not in CONSTANTS:
                unknown.append(text)
        for text in unknown:
            close = self._likeliest(text, _LIKENESS)
            if close is not None and folded(close) != folded(text):
                raise ValueError(
                    f"{text} is not a column.{self._suggestion(text, _LIKENESS)} If {text} is a "
                    f"parameter, say so with --start {text}=1."
                )
        for text in () if self._wide else self._declared:
            if text in self._header and self._header.index(text) not in columns.values():
                raise ValueError(
                    f"{text} is a column, so it is data, but an option treats it as a parameter. "
                    "Give the parameter another name."
                )
        if not columns:
            raise ValueError(f"The model uses no column of the file. {self._listing()}")
        known = {*unknown, *self._declared}
        return columns, [name.text for name in names if name.text in known and not name.quoted]
