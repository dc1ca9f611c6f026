"""The symbols that an object file takes from outside, which llvmlite has no call to list.

LLVM's code generator adds some that no IR declares: `memcpy`, say, or `floor` on SSE2.
"""

import struct
from collections.abc import Iterator

from .graph import UnsupportedError

# Both with 64 bits and little-endian. On Windows too, llvmlite's compiler writes ELF.
_ELF, _MACH_O = b"\x7fELF\x02\x01", b"\xcf\xfa\xed\xfe"
FROM_SCIPY = "scipy_"  # before the names of its special functions
_SHT_SYMTAB, _SHN_UNDEF = 2, 0
_LC_SYMTAB, _N_UNDF_EXTERNAL = 2, 1


def external_symbols(image: bytes) -> list[str]:
    """Their names as C spells them, in order."""
    if image.startswith(_ELF):
        return sorted(_in_elf(image))
    if image.startswith(_MACH_O):
        return sorted(_in_mach_o(image))
    raise UnsupportedError("native code cannot be checked in this system's object format")


def _name(image: bytes, start: int) -> str:
    return image[start : image.index(0, start)].decode()


def _in_elf(image: bytes) -> Iterator[str]:
    first, step, count = struct.unpack_from("<40xQ10xHH", image)
    sections = [struct.unpack_from("<4xI16xQQI", image, first + k * step) for k in range(count)]
    for kind, start, size, link in sections:
        if kind == _SHT_SYMTAB:
            _, names, _, _ = sections[link]
            for name, section in struct.iter_unpack("<I2xH16x", image[start : start + size]):
                if name and section == _SHN_UNDEF:
                    yield _name(image, names + name)


def _in_mach_o(image: bytes) -> Iterator[str]:
    header = struct.Struct("<16xI12x")
    (commands,), place = header.unpack_from(image), header.size
    for _ in range(commands):
        command, size = struct.unpack_from("<II", image, place)
        if command == _LC_SYMTAB:
            start, count, names = struct.unpack_from("<8xIII", image, place)
            for name, kind in struct.iter_unpack("<IB11x", image[start : start + 16 * count]):
                if kind == _N_UNDF_EXTERNAL:
                    yield _name(image, names + name).removeprefix("_")
        place += size
