"""The command `search`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import polars as pl

from .. import plot as pictures
from ..intake.names import check_names
from ..plan.exploration.schedule import SHARES
from ..plot.canvas import plain
from ..results.tables import named
from ..search.global_minimize import global_minimize
from ..search.multistart import multistart
from . import SOME_FAILED
from .formula import CONSTANTS, parse_expression
from .options import bounds_by_name, listed, output_option, plot_option, seed_option
from .output import check_targets, note, write_picture, write_table

Bounds = dict[str, Any]


@click.command()
@click.argument("formula")
@click.option("--bounds", multiple=True, metavar="X=-5:5,Y=0:1", help="The range of each variable.")
@click.option("--maximize", is_flag=True, help="Look for maxima.")
@click.option("--starts", type=click.IntRange(1), help="By default, until little is left unseen.")
@click.option("--method", type=click.Choice(["auto", *SHARES]), help="Seek the best optimum alone.")
@click.option("--max-evals", type=float, help="The most evaluations, with --method.")
@click.option("--integer", multiple=True, metavar="X,Y", help="Whole variables, with --method.")
@click.option("--max-time", type=float, help="The most seconds, compiling aside.")
@click.option("--target", type=float, help="A value that ends the search once it is reached.")
@seed_option
@output_option
@plot_option
def search(
    formula: str, bounds: Sequence[str], output: Path | None, plot: Path | None, **given: Any
) -> int:
    """List the local minima of FORMULA, such as "(x^2 - 1)^2 + y^2", within bounds.

    With --method, --max-evals or --integer it is a global search for the lowest one.
    """
    check_targets(output, plot)
    expression, box = parse_expression(formula), bounds_by_name(bounds)
    names = [
        name.text for name in expression.names if name.text in box or name.text not in CONSTANTS
    ]
    if not names:
        raise ValueError("The formula has no variable.")
    check_names(box, names, "--bounds", "the formula's variables")
    if open_ended := [n for n in names if not np.isfinite(box.get(n, np.inf)).all()]:
        raise ValueError(
            f"Give {open_ended[0]} a finite range, as in --bounds {open_ended[0]}=-5:5."
        )

    def function(x: Any) -> Any:
        return expression(dict(zip(box, x)))

    starts, whole = given.pop("starts"), listed(given.pop("integer"))
    method, max_evals = given.pop("method"), given.pop("max_evals")
    if method is None and max_evals is None and not whole:
        return _all_optima(function, box, output, plot, n_starts=starts, **given)
    if starts is not None:
        raise ValueError("--starts belongs to the list of optima. Here give --max-evals.")
    check_names(whole, names, "--integer", "the formula's variables")
    given |= {"method": method or "auto", "integrality": [name in whole for name in box]}
    return _best_optimum(function, box, output, plot, max_evals=max_evals, **given)


def _write(columns: list[pl.Series], box: Bounds, output: Path | None) -> None:
    titles = [*box, *(column.name for column in columns[len(box) :])]
    write_table(pl.DataFrame(named(zip(titles, columns))), output)


def _best_optimum(
    function: Callable[..., Any], box: Bounds, output: Path | None, plot: Path | None, **how: Any
) -> int:
    found = global_minimize(function, list(box.values()), **how)
    _write(found.to_polars().get_columns(), box, output)
    note(f"Stopped by {found.stopped} after {found.nfev:,} evaluations. {found.message}")
    if plot is not None:
        write_picture(pictures.convergence(found).figure, plot)
    return 0 if found.success else SOME_FAILED


def _all_optima(
    function: Callable[..., Any], box: Bounds, output: Path | None, plot: Path | None, **how: Any
) -> int:
    found = multistart(function, pairs := list(box.values()), **how)
    _write(found.to_polars().get_columns(), box, output)
    note(found._summary()[1])
    if not len(found):
        note(found.best.message)
    if plot is not None and len(box) == 2:
        ax = pictures.minima(found, function, pairs)
        ax.set(**dict(zip(("xlabel", "ylabel"), map(plain, box))))
        write_picture(ax.figure, plot)
    elif plot is not None:
        write_picture(pictures.end_values(found).figure, plot)
    return 0 if len(found) else SOME_FAILED
