"""Files that appear whole or not at all.

Windows refuses to replace a file that a process has open, and to open one that is being replaced.
Both raise `PermissionError`, as a shared drive may on any system, and both usually pass at once.
"""

import contextlib
import errno
import os
import shutil
import stat
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

PathLike = str | os.PathLike[str]
PARTIAL = ".partial"
# Seconds between attempts, two in all: enough for a reader of a chunk, or a virus scanner.
_PAUSES = tuple(0.002 * 2**k for k in range(10))

_T = TypeVar("_T")


class LockedError(PermissionError):
    """A file could not be replaced, and is as it was."""


def patiently(action: Callable[[], _T]) -> _T:
    """Try again for a moment while `action` is refused a file."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def replace(new: Path, path: Path, will_do: Callable[[], bool] | None = None) -> None:
    """Move `new` onto `path`. If that is refused and the file there `will_do`, both stay."""

    def attempt() -> None:
        try:
            os.replace(new, path)
        except PermissionError:
            if will_do is None or not will_do():
                raise

    try:
        patiently(attempt)
    except PermissionError as error:
        if not os.path.isfile(path):
            raise
        reason = "The file is open in another program, or protected, and was left as it is"
        raise LockedError(errno.EACCES, reason, str(path)) from error


def _take_over(old: os.stat_result, path: Path) -> None:
    """Its owner and its mode, as far as the file system and our rights allow."""
    with contextlib.suppress(OSError, AttributeError):
        os.chown(path, old.st_uid, old.st_gid)
    with contextlib.suppress(OSError):
        os.chmod(path, stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def replacing(
    path: PathLike, *, durable: bool = True, will_do: Callable[[], bool] | None = None
) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete, and on the disk if `durable`.

    `will_do` says whether a file that cannot be replaced is as good as the new one.
    """
    path = Path(path).expanduser()
    target, old = Path(os.path.realpath(path)), path.stat() if path.exists() else None
    if old and not stat.S_ISREG(old.st_mode):  # a pipe or a device
        with open(path, "wb") as file:
            yield file
        return
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with open(partial, "wb") as file:
            if old:
                _take_over(old, partial)
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if old and old.st_nlink > 1 and will_do is None:  # its other names must see the change
            shutil.copyfile(partial, target)
        else:
            replace(partial, target, will_do)
    except LockedError:
        raise  # it names its own file, which may be that of an inner `replacing`
    except OSError as error:
        error.filename, error.filename2 = str(path), None
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
