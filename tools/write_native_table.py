"""Write docs/native.md from the tracer's own tables: `python tools/write_native_table.py`."""

import collections
from pathlib import Path

from jaxopt_lite.science import distributions
from jaxopt_lite.science.special import slopes
from jaxopt_lite.tracing.symbolic import counterparts, functions, moves, numbers, ufuncs
from jaxopt_lite.tracing.symbolic.counterparts import multivariate, special

TARGET = Path(__file__).parents[1] / "docs" / "native.md"
HEAD = """\
# What runs natively

`tools/write_native_table.py` writes this page from the code. These calls are compiled when a
parameter reaches them, however they were imported. [Scientific models](science.md) has their
options and limits; any other call sends the function [to Python](functions.md#in-python).

| from | names |
|---|---|
"""
_IN_VECTORS, _BY_C = "scipy.special, in vectors", "scipy.special, by SciPy's C code"


def _public(module: str) -> str:
    return ".".join(part for part in module.split(".")[:2] if not part.startswith("_"))


def rows() -> dict[str, set[str]]:
    found = collections.defaultdict(set, numpy={*ufuncs.OF_ANY_TYPE, *ufuncs.OF_FLOATS})
    for function in (*numbers.MATH, *moves.MOVES, *functions.COMPOSED):
        found[_public(function.__module__)].add(function.__name__)
    for module in functions.EXACT:
        found[module].update(name for name, *_ in functions.exact_entries(module))
    for module, own in counterparts.FUNCTIONS.items():
        found[module].update(own)
    found["scipy.interpolate"].update(counterparts.CLASSES, counterparts.BUILT_BEFOREHAND)
    whole = {name for name, family in distributions.FAMILIES.items() if family.cdf}
    found[f"scipy.stats: {', '.join(distributions.METHODS)} of"].update(whole)
    found["scipy.stats: the density or mass of"].update(distributions.FAMILIES.keys() - whole)
    found["scipy.stats: the density or mass of"].update(multivariate.FAMILIES)
    found[_IN_VECTORS] = {*special.AS_IN_JAX, *special.OURS, "lambertw"}
    found["scipy.special"] -= found[_IN_VECTORS]
    found[f"{_BY_C}, with exact derivatives"] = set(slopes.names()) - found[_IN_VECTORS]
    found["scipy.special"] -= set(slopes.names())
    found[f"{_BY_C}, with differences"] = {"every other ufunc"}
    return found


def page() -> str:
    lines = (
        f"| {source} | {', '.join(sorted(names))} |" for source, names in sorted(rows().items())
    )
    return HEAD + "\n".join(lines) + "\n"


if __name__ == "__main__":
    TARGET.write_text(page())
