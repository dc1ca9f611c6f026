"""The command `petab`."""

import itertools
from pathlib import Path
from typing import Any

import click
import numpy as np
import polars as pl

from .. import plot as pictures
from ..petab.problem import Problem, load
from ..plot.canvas import several_axes
from ..results.tables import named
from ..search.minima import Minima
from . import SOME_FAILED
from .options import FILE, seed_option
from .output import TABLES, check_targets, note, write_picture, write_table

_SHOWN = 10


@click.command()
@click.argument("file", type=FILE)
@click.option("--starts", type=click.IntRange(1), help="1,024 by default, unless time is limited.")
@click.option("--max-time", type=float, help="The most seconds, compiling aside.")
@click.option(
    "--checkpoint", type=click.Path(path_type=Path), help="A folder from which to resume."
)
@click.option("--threads", type=click.IntRange(1), help="By default all usable cores.")
@click.option("--intervals", is_flag=True, help="Add 95% profile intervals to the parameter table.")
@seed_option
@click.option(
    "-o", "--output", type=FILE, help="The parameter table; by default a new .tsv file here."
)
@click.option("--plot", type=FILE, help="Draw the waterfall and the fit as .png, .pdf or .svg.")
def petab(
    file: Path,
    starts: int | None,
    intervals: bool,
    output: Path | None,
    plot: Path | None,
    **how: Any,
) -> int:
    """Fit the PEtab problem whose YAML file is FILE, from many starts.

    It prints the best fits, on the parameters' scales, and writes the parameter table of the best.
    """
    problem = load(file)
    output = output or _new_name(file.stem)
    for source in problem._study.files:
        check_targets(output, plot, source, tables=(".tsv", *TABLES))
    found = problem.multistart(starts, **how)
    titles = ["objective", "hits", "kind", *problem.names]
    values = [found.fun, found.hits, found.kind, *found.x.T]
    write_table(pl.DataFrame(named(zip(titles, map(pl.Series, values)))).head(_SHOWN), None)
    note(found._summary()[1])
    if not np.isfinite(found.best.fun):
        note(f"No start has a finite likelihood. {found.best.message}")
        return SOME_FAILED
    table = problem.parameter_table(found.best.x)
    _write(table, output)
    note(f"The parameters of the best fit, {found.best.fun:.8g}, are in {output}.")
    if not found.best.success:
        note(f"That start did not converge. {found.best.message}")
    elif found.hits[0] == 1:
        note("Only one start has reached it, so more starts may find a better one.")
    if intervals:
        ends = problem.intervals(found.best.x, threads=how["threads"])
        for side, column in enumerate(("lower95", "upper95")):
            own = problem.parameter_table([ends[name][side] for name in problem.names])
            table[column] = own.nominalValue.where(own.estimate == 1)
        _write(table, output)
    if plot is not None:
        write_picture(_picture(problem, found), plot)
    return 0 if found.best.success else SOME_FAILED


def _new_name(stem: str) -> Path:
    names = (Path(f"{stem}_fitted{f'_{k}' * (k > 1)}.tsv") for k in itertools.count(1))
    return next(name for name in names if not name.exists())


def _write(table: Any, path: Path) -> None:
    columns = {
        name: [None if cell != cell else cell for cell in own] for name, own in table.items()
    }
    write_table(pl.DataFrame(columns), path)


def _picture(problem: Problem, found: Minima) -> Any:
    axes = several_axes(None, 1 + len({row.observable for row in problem._study.measurements}))
    pictures.waterfall(found, axes[0])
    return pictures.measurements(problem, found.best.x, axes[1:])[0].figure
