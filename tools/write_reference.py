"""Write docs/reference.md from the docstrings: `python tools/write_reference.py`."""

import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxopt_lite as jl
from jaxopt_lite.methods.scalar import SCALAR_METHODS

TARGET = Path(__file__).parents[1] / "docs" / "reference.md"
RESULTS = (jl.Result, jl.Fit, jl.Derived, jl.Minima, jl.History, jl.Classification)
SETTINGS, OWN = (jl.Box, jl.Constraint, jl.Event, jl.Stop), (jl.Method, jl.Iterate)
NOTATION = """\
At the point x, f has the gradient g and the Hessian H; for least squares, the residuals r have the
Jacobian J. A step along the direction s leads to x+ = x + a s, and p(a) = f(x + a s). The step is
d = x+ - x, and y = g+ - g. A quasi-Newton method keeps A, its guess at the inverse of H. A prime
transposes a vector and differentiates a function."""
PREFACE = """\
`tools/write_reference.py` writes this page from the docstrings. The examples need
`import jaxopt_lite as jl` and `import numpy as np`."""


def signature(function: Any) -> str:
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def listed(body: str) -> str:
    lines = []
    for line in body.splitlines():
        name, _, text = line.partition(": ")
        names = name.replace(", ", "`, `")
        lines.append(f"  {line.strip()}" if line.startswith(" ") else f"- `{names}`: {text}")
    return "\n".join(lines)


def paragraph(text: str) -> str:
    """One paragraph of a docstring as Markdown; a section's heading is its first line."""
    heading, _, rest = text.partition("\n")
    body = textwrap.dedent(rest)
    if heading in ("Args:", "Attributes:"):
        return listed(body)
    if heading == "Returns:":
        return f"**Returns:** {body}"
    if heading == "Raises:":  # a list would swallow the example that follows it
        return "**Raises** " + listed(body).replace("\n- ", "\n").replace("\n  ", "\n")[2:]
    if heading == "References:":
        sources = "; ".join(line.removesuffix(".") for line in body.splitlines())
        return textwrap.fill(f"See {sources}.", 100, break_on_hyphens=False)
    # An example stays indented, which Markdown shows as code.
    return rest if heading == "Example:" else text


def prose(owner: Any) -> str:
    return "\n\n".join(map(paragraph, (inspect.getdoc(owner) or "").split("\n\n")))


def entry(name: str, owner: Any, *, called: bool = True) -> str:
    call = f"`jl.{name}{signature(owner)}`\n\n" if called else ""
    return f"### {name}\n\n{textwrap.fill(call, 100) + 2 * chr(10) * called}{prose(owner)}"


def members(kind: type, *, inherited: bool = True) -> Iterator[str]:
    for name in sorted(dir(kind) if inherited else vars(kind)):
        member = inspect.getattr_static(kind, name)
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
            call = signature(member) if inspect.isfunction(member) else ""
            text = textwrap.indent(prose(member), "  ").strip()
            yield f"- `{name}{call}`: {text}"


def page() -> str:
    public = {name: getattr(jl, name) for name in jl.__all__}
    classes = {name: owner for name, owner in public.items() if inspect.isclass(owner)}
    others = (*RESULTS, *SETTINGS, *OWN, jl.Status)
    parts = ["# Reference", PREFACE]
    parts += ["## Functions", *(entry(n, f) for n, f in public.items() if inspect.isfunction(f))]
    parts += ["## Settings", *(entry(kind.__name__, kind) for kind in SETTINGS), "## Results"]
    for kind in RESULTS:
        parts += [entry(kind.__name__, kind, called=False), "\n".join(members(kind))]
    parts += ["## Plots", *(entry(f"plot.{n}", getattr(jl.plot, n)) for n in jl.plot.__all__)]
    parts += ["## PEtab", entry("petab.load", jl.petab.load)]
    parts += [entry("petab.Problem", jl.petab.Problem, called=False)]
    parts += ["\n".join(members(jl.petab.Problem)), "## Comparing solvers"]
    for name in sorted(jl.benchmark.__all__, key=lambda name: name[0].isupper()):
        owner = getattr(jl.benchmark, name)
        if inspect.isfunction(owner):
            parts.append(entry(f"benchmark.{name}", owner))
        else:
            heading = entry(f"benchmark.{name}", owner, called=owner is jl.benchmark.Problem)
            parts += [heading, "\n".join(members(owner, inherited=False))]
    parts += ["## Methods and line searches", NOTATION]
    parts += [entry(name, kind) for name, kind in classes.items() if kind not in others]
    parts += ["## Your own method", entry("Method", jl.Method, called=False)]
    parts += [*members(jl.Method), entry("Iterate", jl.Iterate, called=False)]
    parts += ["## Methods for one variable", "`minimize_scalar` takes these by name."]
    for name, method in SCALAR_METHODS.items():
        if type(method) not in classes.values():
            parts.append(entry(f'"{name}"', type(method), called=False))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    TARGET.write_text(page())
