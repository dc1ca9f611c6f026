"""A folder of finished chunks, and the manifest that says which call they belong to.

A file appears whole or not at all, and two runs of one call write the same files, so no lock is
needed. Chunks are not forced to the disk: one that a power cut tears fails its checksum.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..core.outcome import Doubt, Fields, Outcome
from ..host.files import PARTIAL, PathLike, patiently, replace, replacing
from ..results.archive import DamagedError, check_format, read_archive, write_archive

_FORMAT, _VERSION = "jaxopt-lite checkpoint", 3
_MANIFEST = "manifest.json"
_ABANDONED_SECONDS = 3600


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    folder: Path
    manifest: dict[str, Any]
    offset: int | None = None  # of the rows, if the job is one round of several

    @staticmethod
    def at(folder: PathLike) -> "Checkpoint":
        path = Path(folder, _MANIFEST)
        try:
            manifest = json.loads(patiently(path.read_bytes))
        except ValueError as error:
            raise DamagedError(f"{path} is damaged ({error}). Use another folder.") from error
        check_format(manifest, _FORMAT, _VERSION, path)
        if manifest.get("id") != _id(manifest):
            raise DamagedError(f"{path} is damaged, or was edited. Use another folder.")
        return Checkpoint(Path(folder), manifest)

    @staticmethod
    def claim(
        folder: PathLike, content: dict[str, Any], compare: Callable[["Checkpoint"], None]
    ) -> "Checkpoint":
        """Begin a checkpoint, or resume one that `compare` does not raise on."""
        folder = Path(folder).expanduser()
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        if not (folder / _MANIFEST).exists():
            folder.mkdir(parents=True, exist_ok=True)
            manifest = {"format": _FORMAT, "version": _VERSION, **content}
            _create(folder / _MANIFEST, json.dumps({**manifest, "id": _id(manifest)}, indent=1))
        found = Checkpoint.at(folder)
        compare(found)
        for partial in folder.glob(f".*{PARTIAL}"):
            with contextlib.suppress(OSError):  # another run may be writing or removing it
                if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                    partial.unlink()
        return found

    @property
    def chunk_size(self) -> int:
        return int(self.manifest["chunk_size"])

    @property
    def is_whole(self) -> bool:
        return self.offset is None

    @property
    def survey_path(self) -> Path:
        return self.folder / "starts.npz"

    @property
    def search_path(self) -> Path:
        return self.folder / "search.npz"

    def discard(self) -> None:
        """Remove its own files, and no others. The manifest goes last: it vouches for them."""
        for joined in self.folder.glob(f"results-{self.manifest['id']}"):
            shutil.rmtree(joined, ignore_errors=True)
        own = self.survey_path, self.search_path, self.folder / _MANIFEST
        for path in (*self.folder.glob("chunk-*-*.npz"), *own):
            path.unlink(missing_ok=True)

    def from_row(self, offset: int) -> "Checkpoint":
        return dataclasses.replace(self, offset=offset)

    def _path(self, rows: slice) -> Path:
        first, stop = (row + (self.offset or 0) for row in (rows.start, rows.stop))
        return self.folder / f"chunk-{first:012}-{stop:012}.npz"

    def read(self, rows: slice) -> Outcome | None:
        """None if the chunk is missing, torn, corrupt or another's."""
        path = self._path(rows)
        try:
            header, arrays = read_archive(path)
        except (FileNotFoundError, DamagedError):
            return None
        if header.get("chunk") != [self.manifest["id"], path.stem]:
            return None
        records = arrays["rows"]
        fields = Fields(**{name: records[name] for name in records.dtype.names or ()})
        count, first = header.get("refusals", (0, ""))
        place = header["backend"], header["backend_reason"]
        return Outcome(self._completed(fields), *place, (count, first))

    def _completed(self, fields: Fields) -> Fields:
        """With the fields that chunks of earlier releases lack."""
        if fields.fun is not None and fields.cost is None and fields.runs_off is None:
            fields = fields._replace(runs_off=np.zeros(fields.x.shape, bool))
        if fields.kinked is not None and fields.doubt is None:
            fields = fields._replace(doubt=np.full_like(fields.status, Doubt.UNPROVEN))
        if fields.violation is not None and fields.optimality is None:
            return fields._replace(optimality=np.full_like(fields.violation, np.nan))
        if fields.covariance is None or fields.covariance_unit is not None:
            return fields
        is_cauchy = self.manifest["result"]["loss"] == "cauchy"
        return fields._replace(
            covariance_unit=np.ones_like(fields.x),
            unknown_noise=np.zeros(len(fields.x), bool) if is_cauchy else None,
        )

    def write(self, rows: slice, outcome: Outcome) -> None:
        path = self._path(rows)
        header = {
            "chunk": [self.manifest["id"], path.stem],
            "backend": outcome.backend,
            "backend_reason": outcome.reason,
            "refusals": outcome.refusals,
        }
        # One array of records, since each member of an archive costs as much as a hundred fits.
        records = _records(outcome.fields, rows.stop - rows.start)
        try:
            write_archive(
                path, header, {"rows": records}, durable=False, will_do=lambda: self._has(rows)
            )
        except OSError as error:
            advice = "The chunks saved so far are kept: mend this, and make the same call again"
            raise OSError(error.errno, f"{error.strerror or error}. {advice}", str(path)) from error

    def _has(self, rows: slice) -> bool:
        return self.read(rows) is not None

    def samples(self, most: int) -> Iterator[tuple[int, Outcome]]:
        """Some of the chunks that are saved, each with its first row."""
        names = (
            re.fullmatch(r"chunk-(\d+)-(\d+)\.npz", path.name) for path in self.folder.iterdir()
        )
        spans = sorted((int(match[1]), int(match[2])) for match in names if match)
        for first, stop in spans[:: len(spans) // most + 1]:
            if (outcome := self.read(slice(first, stop))) is not None:
                yield first, outcome

    def _chunks(self) -> Iterator[Outcome]:
        count, size = self.manifest["problems"], self.chunk_size
        if not count:
            raise ValueError(f"The checkpoint in {self.folder} is that of an empty batch.")
        for first in range(0, count, size):
            rows = slice(first, min(first + size, count))
            if (outcome := self.read(rows)) is None:
                raise ValueError(
                    f"The checkpoint in {self.folder} is not finished: {self._path(rows).name} is "
                    "missing or damaged. Make the same call again to complete it."
                )
            yield outcome

    def mapped(self) -> Outcome:
        """All results, memory-mapped from one file for each field, which is made once."""
        first, joined = next(self._chunks()), self.folder / f"results-{self.manifest['id']}"
        paths = {name: joined / f"{name}.npy" for name in first.fields.named()}

        def opened() -> Outcome:
            return first._replace(fields=Fields(**{n: np.load(p, "r") for n, p in paths.items()}))

        with contextlib.suppress(OSError, ValueError, EOFError):
            return opened()
        joined.mkdir(exist_ok=True)
        # Written and not mapped, since a full disk under a mapping kills the process.
        with contextlib.ExitStack() as stack:
            files = {
                name: stack.enter_context(replacing(p, will_do=functools.partial(_can_map, p)))
                for name, p in paths.items()
            }
            for name, like in first.fields.named().items():
                shape = (self.manifest["problems"], *like.shape[1:])
                header = {"descr": like.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(files[name], header)
            for outcome in self._chunks():
                for name, file in files.items():
                    file.write(getattr(outcome.fields, name).tobytes())
        return patiently(opened)


def _records(fields: Fields, count: int) -> np.ndarray:
    """A row of a field is copied as one run of bytes, which is several times as quick."""
    named = fields.named().items()
    records = np.empty(count, [(name, a.dtype, a.shape[1:]) for name, a in named])
    runs = records.view([(name, f"V{a[:1].nbytes}") for name, a in named])
    for name, values in named:
        if values.size:
            runs[name] = np.ascontiguousarray(values).reshape(-1).view(runs.dtype[name])
    return records


def _can_map(path: Path) -> bool:
    """Another run may have joined this file first, and keep it mapped for as long as it lives."""
    try:
        np.load(path, "r")
    except (OSError, ValueError, EOFError):
        return False
    return True


def _id(manifest: dict[str, Any]) -> str:
    content = json.dumps({key: v for key, v in manifest.items() if key != "id"}, sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]


def _create(path: Path, text: str) -> None:
    """Of two runs that begin at once, the first keeps its manifest."""
    draft = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    with replacing(draft) as file:
        file.write(text.encode())
    try:
        os.link(draft, path)
    except FileExistsError:
        pass
    except OSError:  # a file system without links
        if not path.exists():
            replace(draft, path, will_do=path.exists)
    finally:
        with contextlib.suppress(OSError):  # it is the manifest too, which another run may hold
            draft.unlink()
