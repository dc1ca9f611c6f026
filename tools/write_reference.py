"""Write docs/reference.md from the docstrings: `python tools/write_reference.py`."""

import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxopt_lite as jl

TARGET = Path(__file__).parents[1] / "docs" / "reference.md"
RESULTS = (jl.Result, jl.Fit, jl.Minima, jl.History, jl.Classification)
SETTINGS = (jl.Box, jl.Constraint, jl.Stop)


def signature(function: Any) -> str:
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def prose(owner: Any) -> str:
    """A docstring, with the entries under Args and Attributes as a list."""
    lines, listing = [], False
    for line in (inspect.getdoc(owner) or "").splitlines():
        if line in ("Args:", "Attributes:"):
            listing = True
        elif listing and line.startswith(" " * 8):
            lines.append(f"  {line.strip()}")
        elif listing and line.startswith(" "):
            name, _, text = line.strip().partition(": ")
            lines.append(f"- `{name}`: {text}")
        else:
            lines.append(line)
    return "\n".join(lines)


def entry(name: str, owner: Any, *, called: bool = True) -> str:
    call = f"`jl.{name}{signature(owner)}`\n\n" if called else ""
    return f"### {name}\n\n{textwrap.fill(call, 100) + 2 * chr(10) * called}{prose(owner)}"


def members(kind: type) -> Iterator[str]:
    for name in sorted(dir(kind)):
        member = inspect.getattr_static(kind, name)
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
            call = signature(member) if inspect.isfunction(member) else ""
            text = textwrap.indent(prose(member), "  ").strip()
            yield f"- `{name}{call}`: {text}"


def page() -> str:
    public = {name: getattr(jl, name) for name in jl.__all__}
    classes = {name: owner for name, owner in public.items() if inspect.isclass(owner)}
    others = (*RESULTS, *SETTINGS, jl.Status)
    parts = ["# Reference", "`tools/write_reference.py` writes this page from the docstrings."]
    parts += ["## Functions", *(entry(n, f) for n, f in public.items() if inspect.isfunction(f))]
    parts += ["## Settings", *(entry(kind.__name__, kind) for kind in SETTINGS), "## Results"]
    for kind in RESULTS:
        parts += [entry(kind.__name__, kind, called=False), "\n".join(members(kind))]
    parts += ["## Plots", *(entry(f"plot.{n}", getattr(jl.plot, n)) for n in jl.plot.__all__)]
    parts += ["## Methods and line searches"]
    parts += [entry(name, kind) for name, kind in classes.items() if kind not in others]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    TARGET.write_text(page())
