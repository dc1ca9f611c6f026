"""Tables that are never in use at the same time share their place on a thread's stack."""

import re
from collections.abc import Mapping, Sequence

_LEAST_SHARED = 200  # bytes. LLVM may keep a smaller one in registers, if it stands alone
_NAME, _JUMP = re.compile(r"%[mv]\d+"), re.compile(r"label %([\w.]+)")


def _spans(lines: Sequence[str], tables: Sequence[str]) -> dict[str, tuple[int, int]]:
    """The first and last line of each. One that crosses the edge of a loop spans all of it."""
    owners, spans = {name: name for name in tables}, dict[str, tuple[int, int]]()
    labels, loops = dict[str, int](), list[tuple[int, int]]()
    for place, line in enumerate(lines):
        if line.endswith(":"):
            labels[line[:-1]] = place
        loops += [(labels[label], place) for label in _JUMP.findall(line) if label in labels]
        for table in [owners[name] for name in _NAME.findall(line) if name in owners]:
            spans[table] = spans.get(table, (place,))[0], place
            if " = getelementptr " in line:
                owners[line.partition(" ")[0]] = table
    for top, bottom in loops:  # the inner ones end first
        for table, (first, last) in spans.items():
            if (top <= first <= bottom) != (top <= last <= bottom):
                spans[table] = min(first, top), max(last, bottom)
    return spans


def with_buffers(lines: Sequence[str], sizes: Mapping[str, int]) -> list[str]:
    """The body of a function, after the definitions of its buffers."""
    spans = _spans(lines, [name for name, size in sizes.items() if size >= _LEAST_SHARED])
    hosts: dict[str, list[tuple[int, int]]] = {}
    defined = []
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        host = None
        if name in spans:
            first, last = spans[name]
            free = (h for h, taken in hosts.items() if all(b < first or last < a for a, b in taken))
            hosts.setdefault((host := next(free, None)) or name, []).append(spans[name])
        place = (
            f"getelementptr i8, ptr {host}, i64 0"
            if host
            else f"alloca [{sizes[name]} x i8], align 8"
        )
        defined.append(f"{name} = {place}")
    return [*defined, *lines]
