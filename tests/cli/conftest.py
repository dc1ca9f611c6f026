import csv
import io
from typing import NamedTuple

import pytest

from jaxopt_lite.cli import main


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))

    def column(self, name):
        return [float(row[name]) for row in self.rows]


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """The command, in an empty folder. `data` is written to a file there, called `data`."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, data=None):
        if data is not None:
            (tmp_path / "data").write_bytes(data.encode() if isinstance(data, str) else data)
        return Run(main(list(map(str, arguments))), *capfd.readouterr())

    return command
