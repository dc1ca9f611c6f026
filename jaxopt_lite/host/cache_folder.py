"""The user's own folder of compiled kernels. Whatever goes wrong with it counts as a miss."""

import contextlib
import hashlib
import os
import re
import stat
from pathlib import Path

from .files import PARTIAL, replacing

VARIABLE = "JAXOPT_LITE_CACHE"
MOST_BYTES = 1 << 28
_OFF = ("", "0", "off")
_SUFFIX = ".kernel"
# The folder may hold other files, which are never touched.
_OURS = re.compile(rf"[0-9a-f]{{64}}\{_SUFFIX}|\.[0-9a-f]{{32}}\{PARTIAL}")
_SEAL_BYTES = 32


def folder() -> Path | None:
    """None if it is turned off."""
    if (chosen := os.environ.get(VARIABLE)) is not None:
        return None if chosen.lower() in _OFF else Path(os.path.expanduser(chosen))
    import platformdirs

    try:
        return platformdirs.user_cache_path("jaxopt-lite", appauthor=False)
    except (OSError, RuntimeError, KeyError):  # there is no home
        return None


def _is_private(status: os.stat_result) -> bool:
    """Its content is run as code, so nobody else may have written it."""
    if not hasattr(os, "geteuid"):  # on Windows a user's folders are private by inheritance
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    path = place / f"{key}{_SUFFIX}"
    try:
        if not _is_private(place.stat()) or not path.is_file():
            return None
        with open(path, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(_SEAL_BYTES), file.read(MOST_BYTES)
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return content if seal == _seal(key, content) else None


def write(key: str, content: bytes) -> None:
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(place.stat()):
            with replacing(place / f"{key}{_SUFFIX}", durable=False, will_do=lambda: True) as file:
                os.chmod(file.name, 0o600)
                file.write(_seal(key, content) + content)
            _trim(place)


def _trim(place: Path) -> None:
    with os.scandir(place) as entries:
        files = [(entry.stat(), entry.path) for entry in entries if _OURS.fullmatch(entry.name)]
    total = 0
    for status, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            os.unlink(path)
