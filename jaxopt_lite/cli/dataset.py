"""From a table and a formula to the arguments of a fit."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from ..fitting.likelihood.distributions import Family
from .curves import Labels, refuse_pooled_blocks
from .equations import System, in_order
from .files import Dialect, Note
from .formula import CONSTANTS, Expression, Name, parse_expression
from .numerals import Numerals
from .options import listed
from .roles import Roles
from .table import Table, mention, open_table


class FitCommand(NamedTuple):
    response: Expression | None  # None if it is the state of an ODE that the file holds
    model: Expression | System | Family
    sigma: str | None  # a column or a formula
    by: Sequence[str]
    wide: bool
    declared: Collection[str]  # the names that options treat as parameters


class Dataset(NamedTuple):
    model: Callable[..., Any]
    parameters: list[str]
    predictors: dict[str, np.ndarray]
    y: np.ndarray
    sigma: np.ndarray | None
    by: np.ndarray | None  # the number of each row's curve
    labels: list[tuple[str, pl.Series]]  # with an entry for each fit
    response: str

    def infinite_predictor(self, curve: int) -> str | None:
        """The name of one that is inf on this curve."""
        rows = slice(None) if self.by is None else self.by == curve
        return next((n for n, x in self.predictors.items() if np.isinf(x[rows]).any()), None)


def _function(model: Expression | System, parameters: Sequence[str]) -> Callable[..., Any]:
    def function(columns: dict[str, Any], *values: Any) -> Any:
        return jnp.asarray(model({**columns, **dict(zip(parameters, values))}))

    names = ["_" + max(parameters, key=len), *parameters]
    # Only such a parameter may be called lambda.
    declared = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
    function.__signature__ = inspect.Signature(declared)  # type: ignore[attr-defined]
    return function


def _columns_of(expression: Expression | None, roles: Roles) -> dict[str, int]:
    names = [name.text for name in (expression.names if expression else ())]
    return {n: roles.column(n) for n in names if n not in CONSTANTS or roles.has(n)}


def _spread(text: str, roles: Roles) -> Expression:
    """The name of a column needs no quotes when it stands alone."""
    return Expression(text, (Name(text, True),)) if roles.has(text) else parse_expression(text)


def read_dataset(content: bytes, request: FitCommand, dialect: Dialect, note: Note) -> Dataset:
    response, model, spread_text, by, wide, declared = request
    used = [
        name.text
        for part in (response, model)
        if isinstance(part, Expression | System)
        for name in part.names
    ]
    used += list(model.rates) if isinstance(model, System) and response is None else []
    names = [name for name in (*used, *by, *listed(by)) if name not in declared]
    table = open_table(content, names, dialect, note, wide=wide)
    roles = Roles(table.header, declared, wide=wide)
    labels = [
        roles.column(n) for entry in by for n in ([entry] if roles.has(entry) else listed([entry]))
    ]
    if isinstance(model, System):
        response, model = _for_file(
            model, request, [*names, *filter(None, [spread_text])], table, roles, note
        )
    assert response is not None
    if not response.names or (wide and len(response.names) > 1):
        raise ValueError(
            "The left side of ~ must name the response; with --wide, any one name does."
        )
    observed = {} if wide else _columns_of(response, roles)
    sigma = None if spread_text is None else _spread(spread_text, roles)
    spread = _columns_of(sigma, roles)
    if isinstance(model, Family):
        predictors, parameters = dict[str, int](), model.names
    else:
        predictors, parameters = roles.of_model(model.names, [*labels, *observed.values()], note)
    if not parameters:
        raise ValueError(
            "Every name in the model is a column, so there is no parameter to fit. Rename the "
            "parameters, or name them in --start."
        )
    places = {**observed, **spread, **predictors}
    curves = [k for k in range(len(table.header)) if wide and k not in places.values()]
    numeric = list(dict.fromkeys([*places.values(), *curves]))
    numerals, named = Numerals(table, numeric, dialect, note), Labels(table, labels)
    for piece in table.pieces(numeric, labels, numerals):
        if len(piece.lines):
            numerals.add(piece)
            named.add(piece)
    groups, columns = named.finish(note)
    numbers, lines = numerals.finish(groups)
    values = {name: numbers[place] for name, place in places.items()}
    refuse_pooled_blocks(
        table, lines, values[next(iter(predictors))] if predictors else 0.0 * lines, groups
    )
    if wide:
        unnamed = [k for k in curves if not table.header[k]]
        if left := [k + 1 for k in unnamed if not np.isnan(numbers[k]).all()]:
            note(f"Left out, with no name in the header: {mention('column', left)}.")
        curves = [k for k in curves if table.header[k]]
        read = f"The model reads {', '.join(predictors)}; each other column is a curve."
        note(read if predictors else "Each column is a data set.")
        if not curves:
            raise ValueError("With --wide each further column is a curve, but there is none.")
        values[response.names[0].text] = np.stack([numbers[k] for k in curves])
        columns = [("curve", pl.Series([table.column_name(k) for k in curves]))]
    with jax.enable_x64(True):
        y = np.asarray(response(values), float)
        errors = None if sigma is None else np.asarray(sigma(values), float)
    x = {name: values[name] for name in predictors}
    _note_gaps([y, 0.0 if errors is None else errors], x, table, lines, note)
    if isinstance(model, System):
        order = in_order(model, x, groups)
        x, y, errors, groups = jax.tree.map(
            lambda a: a[..., order] if a.ndim else a, (x, y, errors, groups)
        )
    function = model.function if isinstance(model, Family) else _function(model, parameters)
    return Dataset(function, parameters, x, y, errors, groups, columns, response.text)


def _for_file(
    system: System, request: FitCommand, used: Sequence[str], table: Table, roles: Roles, note: Note
) -> tuple[Expression, System]:
    response = request.response
    if response is None:
        if len(held := [state for state in system.rates if roles.has(state)]) != 1:
            state = (held or list(system.rates))[-1]
            raise ValueError(
                f'Say what was measured, by a formula such as "{state if held else "y"} ~ {state}".'
            )
        response = parse_expression(held[0])
        system = dataclasses.replace(system, observed=response)
    found = system.for_file(table.header, roles, used, request.declared)
    if system.time is None:
        note(f"The time is the column {found.time!r}, and the states begin at {found.start:g}.")
    return response, found


def _note_gaps(
    arrays: Sequence[Any], predictors: dict[str, Any], table: Table, lines: np.ndarray, note: Note
) -> None:
    checks: list[Any] = [
        (np.isnan, [*arrays, *predictors.values()], "are missing, and are not fitted")
    ]
    checks.append((np.isinf, list(arrays), "are infinite"))
    checks += [(np.isinf, [x], f"have inf in the predictor {n!r}") for n, x in predictors.items()]
    for test, own, fate in checks:
        gaps = functools.reduce(np.logical_or, map(test, own))
        if count := np.count_nonzero(gaps):
            own = lines[gaps.reshape(-1, len(lines)).any(axis=0)]
            note(f"{count:,} of {gaps.size:,} points {fate}: {mention(table.unit, own)}.")
