"""The command `compare`."""

import sys
from pathlib import Path
from typing import Any

import click

from .. import benchmark
from ..benchmark.pictures import PROFILES
from ..benchmark.sets import SETS
from ..host.files import replacing
from .options import FILE, listed, plot_option, seed_option
from .output import TABLES, check_targets, note, write_picture, write_table

_TEXTS = {".md": "to_markdown", ".tex": "to_latex"}
_PICTURES = [*PROFILES, "convergence"]
_COUNT, _POSITIVE = click.IntRange(1), click.FloatRange(0, min_open=True)


@click.command()
@click.argument("solvers", nargs=-1, required=True)
@click.option("--on", type=click.Choice(list(SETS)), required=True, help="The set of problems.")
@click.option("--dimension", type=_COUNT, multiple=True, help="For bbob and global; 5 if none.")
@click.option("--instance", type=_COUNT, multiple=True, help="For bbob; it may be repeated.")
@click.option("--folder", type=click.Path(path_type=Path), help="For nist: where its files are.")
@click.option("--problems", multiple=True, metavar="A,B", help="Only those of these names.")
@click.option("--tags", multiple=True, metavar="A,B", help="Only those with all these tags.")
@click.option("--without", multiple=True, metavar="A,B", help="Only those with none of them.")
@click.option("--max-size", type=_COUNT, help="Only those with at most so many variables.")
@click.option("--starts", type=_COUNT, help="Runs on each problem; 10 by default.")
@click.option("--max-evals", type=_COUNT, help="For one run; 1000 (n + 1) by default.")
@click.option("--max-time", type=_POSITIVE, help="Seconds for one solver on one problem.")
@click.option("--tolerance", type=_POSITIVE, help="How near the best value is solved; 1e-6.")
@click.option("--relative", is_flag=True, help="The tolerance is a share of the start's height.")
@seed_option
@click.option("--checkpoint", type=click.Path(path_type=Path), help="A folder to resume from.")
@click.option("--by-problem", is_flag=True, help="A row for each solver on each problem.")
@click.option("-o", "--output", type=FILE, help="Write it as .csv, .json, .parquet, .md or .tex.")
@click.option("--save", type=FILE, help="Write the whole report as .npz, for jl.load.")
@plot_option
@click.option("--picture", type=click.Choice(_PICTURES), help="The profile that --plot draws.")
def compare(
    solvers: tuple[str, ...],
    output: Path | None,
    save: Path | None,
    plot: Path | None,
    **given: Any,
) -> None:
    """Compare SOLVERS on a set of test problems, from the same starts and with the same budget.

    A solver is a method such as bfgs or cma-es, or default, multistart, global, or scipy:NAME as in
    scipy:L-BFGS-B.
    """
    check_targets(output, plot, tables=(*TABLES, *_TEXTS))
    check_targets(save, None, tables=(".npz",), option="--save")
    if given["picture"] and plot is None:
        raise ValueError("--picture says what --plot draws; give that too.")

    def among(names: str) -> dict[str, Any]:
        return {name: given[name] for name in names.split() if given[name] not in (None, ())}

    try:
        problems = benchmark.problems(given["on"], **among("dimension instance folder"))
    except TypeError as error:
        raise ValueError(str(error)) from error
    tags: Any = {name: listed(given[name]) for name in ("tags", "without")}
    problems = problems.select(listed(given["problems"]) or None, **tags, **among("max_size"))
    settings = among("starts max_evals max_time tolerance relative seed checkpoint")
    report = benchmark.compare(solvers, problems, **settings)
    if save is not None:
        report.save(save)
    _write(report.by_problem() if given["by_problem"] else report, output)
    if plot is not None:
        kind = given["picture"] or "performance"
        ax = report.convergence() if kind == "convergence" else report.profile(kind)
        write_picture(ax.figure, plot)


def _write(table: benchmark.Table, output: Path | None) -> None:
    if output is None and sys.stdout.isatty():
        print(table)
        return
    if output is not None and (export := _TEXTS.get(output.suffix.lower())):
        with replacing(output) as file:
            file.write(f"{getattr(table, export)()}\n".encode())
    else:
        write_table(table.to_polars(), output)
    for line in table._notes:
        note(line)
