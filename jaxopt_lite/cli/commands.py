"""The command, with `fit` and `check`."""

import dataclasses
from pathlib import Path
from typing import Any

import click
import numpy as np
import polars as pl

from .. import plot as pictures
from ..core.losses import ROBUST
from ..core.status import Status, count_statuses, describe_counts
from ..fitting.answers import report
from ..fitting.curve_fit import curve_fit
from ..fitting.fit import Fit
from ..fitting.fit_likelihood import fit_likelihood
from ..fitting.likelihood.distributions import Family
from ..intake.names import check_names
from ..plot.canvas import plain
from ..results.tables import named
from . import SOME_FAILED
from .check import check_machine
from .comparing import compare
from .dataset import Dataset, FitCommand, read_dataset
from .derived import as_functions, derived_columns, parse_derived
from .equations import System, parse_system
from .estimating import petab
from .families import check_options, family_in
from .files import Dialect
from .formula import Expression, parse_relation
from .options import (
    bounds_by_name,
    line_ranges,
    listed,
    numbers_by_name,
    output_option,
    plot_option,
    seed_option,
)
from .output import check_targets, note, write_picture, write_table
from .searching import search
from .times import SECONDS, Clock

# The library's messages name its own arguments.
_IN_OPTIONS = {
    "Raise Stop(max_steps=...), or start": "Give --starts auto, or --start",
    "Replace it with NaN": "Replace it with NA",
    "or NaN to mark": "or NA to mark",
}
_NOT_FINITE = (Status.NONFINITE_VALUE, Status.NONFINITE_DERIVATIVE)


def _count_or_auto(text: str) -> int | str:
    return text if text in ("auto", "global") else click.IntRange(1).convert(int(text), None, None)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="jaxopt-lite")
def command() -> None:
    """Fit the curves of a table or a PEtab problem, find a formula's minima, or compare solvers.

    Tables go to standard output and messages to standard error. The exit code is 0 for success, 1
    if a fit failed or no optimum was found, and 2 for a bad call or file.
    """


command.add_command(compare)
command.add_command(petab)
command.add_command(search)


@command.command()
@click.option("--time", is_flag=True, help="Compare the speeds of the back ends too.")
def check(time: bool) -> int:
    """Print versions and devices, and solve known problems on each back end."""
    return check_machine(time)


@command.command()
@click.argument("data", type=click.Path(True, dir_okay=False, allow_dash=True, path_type=Path))
@click.argument("formula", required=False)
@click.option("--ode", multiple=True, metavar="\"A'=-k*A; B'=k*A\"", help="Rates of the states.")
@click.option(
    "--initial", multiple=True, metavar="A=1,B=0", help="Their first values, or formulas."
)
@click.option("--initial-time", type=float, help="The time of those values; 0 by default.")
@click.option("--time", metavar="COLUMN", help="The time of the ODE, if its name does not tell.")
@click.option("--by", multiple=True, metavar="COLUMN", help="One fit for each label in it.")
@click.option("--wide", is_flag=True, help="Each column that the model does not use is a curve.")
@click.option("--start", multiple=True, metavar="A=1,B=2", help="First guesses; found by default.")
@click.option("--bounds", multiple=True, metavar="A=0:5,B=0:", help="An empty side is no bound.")
@click.option("--fixed", multiple=True, metavar="A=1", help="Parameters that are not fitted.")
@click.option(
    "--shared", multiple=True, metavar="A,B", help="Parameters with one value for all fits."
)
@click.option(
    "--sigma", metavar="FORMULA", help="The points' errors: a column, or a formula of columns."
)
@click.option(
    "--weights", metavar="FORMULA", help="The same as 1 / sigma^2; for a distribution, counts."
)
@click.option("--absolute-sigma", is_flag=True, help="The errors are known in size.")
@click.option(
    "--loss",
    type=click.Choice(["linear", *ROBUST, "poisson", "absolute", "quantile"]),
    default="linear",
)
@click.option("--quantile", type=float, help="With that loss, the share of points below the curve.")
@click.option(
    "--f-scale", type=float, default=1.0, help="The residual at which a robust loss sets in."
)
@click.option(
    "--starts",
    type=_count_or_auto,
    default="1",
    metavar="N|auto|global",
    help="Starts to try on each curve; 'auto' looks for better ones than --start, and "
    "'global' searches all of --bounds.",
)
@click.option(
    "--derive",
    multiple=True,
    metavar='"half=log(2)/k"',
    help="A formula of the parameters, with its error.",
)
@seed_option
@output_option
@plot_option
@click.option("--sheet", help="The sheet of a workbook.")
@click.option("--encoding", help="The code page of a text file, such as cp1250.")
@click.option("--delimiter", help="What separates cells: a character, 'tab' or 'space'.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option("--missing", multiple=True, metavar="TEXT", help="A further mark of a missing point.")
@click.option("--skip", multiple=True, metavar="2,40-42", help="Lines of the file to leave out.")
@click.option("--time-unit", type=click.Choice(list(SECONDS)), help="For cells such as 1:30:00.")
@click.option("--time-origin", metavar="TIME", help="What counts as 0, written like those cells.")
@click.option("--date-format", metavar='"%d/%m/%Y %H:%M"', help="For dates that are in doubt.")
def fit(
    data: Path, formula: str | None, output: Path | None, plot: Path | None, **given: Any
) -> int:
    """Fit FORMULA to the table in DATA: CSV, TSV, xlsx, Parquet, or - for standard input.

    In "rate ~ Vm * conc / (K + conc)" the names of columns are data, and the others are parameters.
    Put a name with spaces or units in backticks: `conc (mM)`. With --ode the right side may use
    the states, as in "y ~ B". In "wind ~ genextreme" it is a distribution of scipy.stats.
    """
    check_targets(output, plot, data)
    start, fixed = (numbers_by_name(f"--{name}", given[name]) for name in ("start", "fixed"))
    bounds, shared = bounds_by_name(given["bounds"]), listed(given["shared"])
    request = _request(
        formula, given, {"start": start, "fixed": fixed, "bounds": bounds, "shared": shared}
    )
    formulas = parse_derived(given["derive"])
    told = {name: given[name] for name in ("encoding", "delimiter", "decimal", "sheet", "missing")}
    clock = Clock(given["time_unit"], given["time_origin"], given["date_format"])
    dialect = Dialect(**told, skip=line_ranges(given["skip"]), clock=clock)
    with click.open_file(data, "rb") as file:
        dataset = read_dataset(file.read(), request, dialect, note)
    derived = as_functions(formulas, dataset.parameters)
    if unstarted := [name for name in dataset.parameters if name not in {*start, *fixed}]:
        note(f"Parameters with no --start, which is found from the data: {', '.join(unstarted)}.")
    options: dict[str, Any] = {
        "bounds": bounds or None,
        "fixed": fixed,
        "shared": shared,
        "by": dataset.by,
    }
    options |= {name: given[name] for name in ("starts", "seed")}
    if isinstance(request.model, Family):
        family = request.model.distribution
        found = fit_likelihood(family, dataset.y, start, weights=dataset.sigma, **options)
    else:
        options |= {name: given[name] for name in ("absolute_sigma", "loss", "f_scale", "quantile")}
        sigma = dataset.sigma
        if sigma is not None and given["weights"] is not None:
            with np.errstate(all="ignore"):  # a negative weight must fail, and not pass for a gap
                sigma = np.where(sigma < 0, sigma, 1 / np.sqrt(sigma))
        found = curve_fit(
            dataset.model, dataset.predictors, dataset.y, start, sigma=sigma, **options
        )
    columns = found.to_polars().get_columns()[dataset.by is not None :]
    table = [*dataset.labels, *((c.name, c) for c in columns), *derived_columns(found, derived)]
    write_table(pl.DataFrame(named(table)), output)
    _report(found, dataset)
    if plot is not None:
        write_picture(_picture(found, dataset), plot)
    return 0 if np.all(found.success) else SOME_FAILED


def _relation(
    formula: str | None, given: dict[str, Any]
) -> tuple[Expression | None, Expression | System]:
    if not given["ode"]:
        if given["initial"] or given["time"] or given["initial_time"] is not None:
            raise ValueError("--initial, --initial-time and --time belong to --ode.")
        if formula is None:
            raise click.UsageError("Missing argument 'FORMULA'.")
        return parse_relation(formula)
    system = parse_system(
        given["ode"], given["initial"], given["time"], given["initial_time"] or 0.0
    )
    if formula is None:
        return None, system
    response, observed = parse_relation(formula)
    if not any(name.text in system.rates for name in observed.names):
        raise ValueError(
            f"The right side of ~ must use a state of --ode: {', '.join(system.rates)}."
        )
    return response, dataclasses.replace(system, observed=observed)


def _request(formula: str | None, given: dict[str, Any], mentions: dict[str, Any]) -> FitCommand:
    for one, other in (("sigma", "weights"), ("by", "wide")):
        if given[one] and given[other]:
            raise ValueError(f"Give either --{one} or --{other}, not both.")
    spread = given["weights"] if given["sigma"] is None else given["sigma"]
    if given["loss"] == "poisson" and spread is not None:
        raise ValueError(
            "--loss poisson takes the errors from the counts; leave out --sigma and --weights."
        )
    if given["f_scale"] != 1 and given["loss"] not in ROBUST:
        raise ValueError(f"--f-scale needs a robust --loss: {', '.join(ROBUST)}.")
    if (given["loss"] == "quantile") != (given["quantile"] is not None):
        raise ValueError("--loss quantile and --quantile go together, as in --quantile 0.9.")
    response, model = _relation(formula, given)
    family = family_in(model, mentions["fixed"])
    known = family.names if family else [name.text for name in model.names]
    for option, names in mentions.items():
        check_names(names, known, f"--{option}", "the model's names")
    if family is not None:
        check_options(given)
        return FitCommand(response, family, spread, given["by"], given["wide"], ())
    declared = list(dict.fromkeys(name for names in mentions.values() for name in names))
    return FitCommand(response, model, spread, given["by"], given["wide"], declared)


def _report(found: Fit, dataset: Dataset) -> None:
    counts = count_statuses(found.status)
    note(f"Fits: {describe_counts(counts)}.")
    for status in filter(None, counts):
        message = status.message
        for ours, theirs in _IN_OPTIONS.items():
            message = message.replace(ours, theirs)
        first = int(np.argmax(found.status == status))
        if status in _NOT_FINITE and (name := dataset.infinite_predictor(first)):
            message = (
                f"The predictor {name!r} holds inf. Replace it with NA to leave the point out."
            )
        label = ", ".join(repr(texts[first]) for _, texts in dataset.labels)
        which = f" ({label}{' and others' * (counts[status] > 1)})" if label else ""
        note(f"{status.name.lower()}{which}: {message}")
    for line in (*report.notes(found), *found._misfit_notes()):
        note(line.replace("starts='auto'", "--starts auto"))


def _picture(found: Fit, dataset: Dataset) -> Any:
    """One fit in full, or the worst of several."""
    if np.size(found.status) == 1:
        ax = pictures.fit(found.at((0,)) if np.ndim(found.status) else found)
        (ax.set_ylabel if dataset.predictors else ax.set_xlabel)(plain(dataset.response))
        if len(dataset.predictors) == 1:
            ax.child_axes[0].set_xlabel(plain(*dataset.predictors))
        return ax.figure
    labels = [", ".join(row) for row in zip(*(texts for _, texts in dataset.labels))]
    figure = pictures.worst(found, labels=labels)[0].figure
    (figure.supylabel if dataset.predictors else figure.supxlabel)(plain(dataset.response))
    if len(dataset.predictors) == 1:
        figure.supxlabel(plain(*dataset.predictors))
    return figure
