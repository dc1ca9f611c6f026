"""Where a traced solve ran, as a number that can be one of its results."""

import zlib

_places: dict[int, tuple[str, str]] = {}


def code_of(backend: str, reason: str) -> int:
    """Its last bit tells native code from XLA's in any process."""
    code = zlib.crc32(reason.encode()) >> 2 << 1 | (backend == "native")
    _places[code] = backend, reason
    return code


def place_of(code: int) -> tuple[str, str]:
    elsewhere = "native" if code & 1 else "xla", "the program was lowered by another process"
    return _places.get(code, elsewhere)
