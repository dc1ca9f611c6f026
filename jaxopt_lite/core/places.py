"""Where a traced solve ran, as a number that can be one of its results."""

import zlib

_reasons: dict[int, str] = {}


def code_of(backend: str, reason: str) -> int:
    """Its last bit tells the back end in any process."""
    code = zlib.crc32(reason.encode()) >> 2 << 1 | (backend == "native")
    _reasons[code] = reason
    return code


def place_of(code: int) -> tuple[str, str]:
    reason = _reasons.get(code, "the program was lowered by another process")
    return "native" if code & 1 else "xla", reason
