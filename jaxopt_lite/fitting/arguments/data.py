"""The intake of `xdata`, `ydata` and `sigma`, as blocks of curves of one length."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from ...engine.program import Rows
from ...host.jax_version import is_being_traced, is_tracer
from ...intake.arrays import as_array, as_type, namespace, needs_float64
from ...intake.bounds import fits
from ...intake.stacks import as_source, stacked
from ...tracing.errors import user_stack_level
from ..residuals import Observed
from . import complex_data
from .axes import Axis, Frame, checked_axis
from .predictors import Structure, flatten_predictors

# Groups share a block unless that would pad one to more than this many times its length.
_MOST_PADDING, _ALWAYS_TOGETHER = 3, 16


class Block(NamedTuple):
    members: np.ndarray | None  # which curves of the batch these are; None for all, in order
    predictors: tuple[Any, ...]
    observed: Observed
    ragged: bool = False  # points are known to be missing
    picks: np.ndarray | None = None  # the row of a table that each point came from


class Data(NamedTuple):
    blocks: list[Block]
    structure: Structure
    batch: tuple[int, ...]
    axis: Axis = -1
    groups: np.ndarray | None = None
    codes: np.ndarray | None = None  # the group of each row of a table
    shape: tuple[int, ...] | None = None  # of the points, if they lie along several axes


def _warn_if_rounded(predictors: list[Any], dtype: np.dtype[Any]) -> None:
    """Under a transformation, float64 may be out of reach."""
    wide = (x for x in predictors if isinstance(x, np.ndarray) and x.dtype != np.float32)
    if dtype == np.float32 and is_being_traced() and any(map(needs_float64, wide)):
        warnings.warn(
            "This fit is in float32, like its data, which rounds the large values in xdata. "
            "Subtract an offset from them, or enable JAX's float64 and pass xdata in it.",
            stacklevel=user_stack_level(),
        )


def _warn_of_empty_cells(xdata: Any, predictors: list[Any]) -> None:
    """A table often has columns that the model does not read."""
    if hasattr(xdata, "columns") and predictors and isinstance(predictors[0], np.ndarray):
        empty = np.isnan(predictors[0])
        if empty.ndim == 2 and (rows := empty.any(axis=1) & ~empty.all(axis=1)).any():
            names = ", ".join(str(n) for n, gap in zip(xdata.columns, empty[rows].T) if gap.any())
            warnings.warn(
                f"{rows.sum():,} points are left out, since xdata has no value there in {names}. "
                "Pass only the columns that the model reads.",
                stacklevel=user_stack_level(),
            )


def _has_gaps(leaves: list[Any]) -> bool:
    shared = (a for a in leaves if isinstance(a, np.ndarray))
    return any(np.isnan(a).any() for a in shared)


def _checked_y(ydata: Any, axis: Any) -> tuple[Any, Axis]:
    y = as_source(ydata, "ydata")
    rank = len(y.shape)
    if rank == 0:
        raise ValueError(f"ydata must have shape (m,) or (..., m), but is the scalar {ydata!r}.")
    axis = checked_axis(axis, tuple(y.shape))
    frame = Frame.of(y.shape, axis)
    if 0 in frame.points:
        raise ValueError(f"ydata has shape {y.shape}, with no points along axis {axis}.")
    if frame.batch and math.prod(frame.points) == 1:
        raise ValueError(
            f"ydata has shape {y.shape}, which is one point for each curve. Pass one curve with "
            "shape (m,), as by ydata.ravel(), or name the axis of the points with axis=."
        )
    return y if frame.batch else as_array(y, "ydata"), axis


def _whitening(covariance: Any, y: Any, predictors: list[Any]) -> tuple[Any, Any]:
    """The matrix that makes the errors independent, and a sigma of 1, or NaN at missing points."""
    xp = namespace(covariance, y, *predictors)
    present = ~xp.isnan(y) & ~xp.isnan(xp.diagonal(covariance))
    for x in predictors:
        if x.shape[-1:] == y.shape:
            present &= ~xp.isnan(x).reshape(-1, len(y)).any(axis=0)
    kept = xp.where(present[:, None] & present, covariance, xp.eye(len(y)))
    try:
        if xp is np and not np.allclose(kept, kept.T, rtol=1e-5, atol=1e-7 * np.abs(kept).max()):
            raise np.linalg.LinAlgError
        return xp.linalg.inv(xp.linalg.cholesky(kept)), xp.where(present, 1.0, np.nan)
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma of shape (m, m) is a covariance matrix, and must be symmetric and positive "
            "definite."
        ) from None


def _checked_sigma(sigma: Any, y: Any) -> Any:
    sigma = as_source(sigma, "sigma")
    if not fits(sigma.shape, y.shape):
        raise ValueError(
            f"sigma of shape {sigma.shape} does not broadcast against ydata's shape {y.shape}. "
            "Give it axes of length 1 where it is the same; a covariance matrix needs a single "
            "curve."
        )
    return sigma if sigma.shape == y.shape and len(y.shape) > 1 else as_array(sigma, "sigma")


def _predictor(x: Any, frame: Frame, dtype: np.dtype[Any]) -> tuple[Any, tuple[int, ...] | None]:
    """With the axes that were folded into its last, so that it has an entry for each point."""
    fold = frame.points if len(frame.axes) > 1 else None
    if frame.batch and tuple(x.shape) == frame.whole:
        return frame.rows(x, dtype), fold
    if (own := frame.without_one_axis(tuple(x.shape))) is not None:
        return Rows(stacked(x, own.batch_axes), dtype), None
    x = as_type(as_array(x, "xdata"), dtype)
    if fold and x.shape[-len(fold) :] == fold:
        return x.reshape(*x.shape[: -len(fold)], -1), fold
    if fold and isinstance(x, np.ndarray) and np.isnan(x).any():
        raise ValueError(
            f"xdata of shape {x.shape} has NaN. Where the points have the shape {fold}, mark the "
            "missing ones in ydata."
        )
    return x, None


def _sigma_of_curves(sigma: Any, frame: Frame, dtype: np.dtype[Any]) -> Any:
    xp, shape = namespace(sigma), (1,) * (len(frame.whole) - len(sigma.shape)) + sigma.shape
    if frame.batch and shape == frame.whole:
        return frame.rows(sigma if sigma.shape == shape else sigma.reshape(shape), dtype)
    if any(shape[axis] != 1 for axis in frame.batch_axes):
        return frame.rows(xp.broadcast_to(sigma, frame.whole), dtype)
    own = sigma.reshape([shape[axis] for axis in frame.axes])
    return as_type(xp.broadcast_to(own, frame.points).reshape(-1), dtype)


def from_arrays(xdata: Any, ydata: Any, sigma: Any, axis: Any, dtype: np.dtype[Any]) -> Data:
    (y, axis), (leaves, structure) = _checked_y(ydata, axis), flatten_predictors(xdata)
    _warn_if_rounded(leaves, dtype)
    _warn_of_empty_cells(xdata, leaves)
    frame, whitening = Frame.of(y.shape, axis), None
    read = [_predictor(x, frame, dtype) for x in leaves]
    predictors, folds = [x for x, _ in read], [fold for _, fold in read]
    if any(folds):
        structure = dataclasses.replace(structure, folds=folds)
    if sigma is not None and len(y.shape) == 1 and np.shape(sigma) == 2 * y.shape:
        whitening, sigma = _whitening(as_array(sigma, "sigma"), y, predictors)
        whitening = as_type(whitening, dtype)
    if sigma is not None:
        sigma = _sigma_of_curves(_checked_sigma(sigma, y), frame, dtype)
    ragged = _has_gaps([*predictors, sigma, None if frame.batch else y])
    observed = Observed(frame.rows(y, dtype), sigma, whitening)
    shape = frame.points if len(frame.axes) > 1 else None
    block = Block(None, tuple(predictors), observed, ragged)
    return Data([block], structure, frame.batch, axis, shape=shape)


def number_labels(by: Any, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The labels in order of first appearance, and each row's place among them."""
    if is_tracer(by):
        raise TypeError("by decides the shapes of the work, so it cannot be traced by JAX.")
    labels = np.asarray(by, object if isinstance(by, list | tuple) else None)
    if labels.shape != (length,):
        raise ValueError(
            f"by must hold a label for each of the {length} rows of ydata, such as a column of "
            f"the table, but has shape {labels.shape}."
        )
    try:
        # Tables are mostly sorted by label, so only the first row of each run is looked up.
        heads = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        if labels.dtype.kind in "iu" and np.all(labels[heads[1:]] > labels[heads[:-1]]):
            return labels[heads], np.repeat(np.arange(len(heads)), np.diff(heads, append=length))
        places: dict[Any, int] = {}
        codes = np.array(
            [places.setdefault(label, len(places)) for label in labels[heads].tolist()]
        )
        missing = any(label is None or label != label for label in places)
    except TypeError:  # pandas' NA cannot be compared
        missing = True
    if missing:
        raise ValueError("by has a missing label. Fill it in, or drop that row.")
    groups = labels[heads[np.unique(codes, return_index=True)[1]]]
    return groups, np.repeat(codes, np.diff(heads, append=length))


def from_table(xdata: Any, ydata: Any, sigma: Any, by: Any, dtype: np.dtype[Any]) -> Data:
    """The columns of a long table, with a curve for each label."""
    y, (leaves, structure) = _checked_y(ydata, 0)[0], flatten_predictors(xdata)
    leaves = [as_array(x, "xdata") for x in leaves]
    _warn_if_rounded(leaves, dtype)
    if len(y.shape) != 1:
        raise ValueError(f"With by=, ydata is one column of a table, but it has shape {y.shape}.")
    for x in leaves:
        if x.ndim and x.shape[-1] != len(y):
            raise ValueError(
                f"With by=, xdata is a column of {len(y)} rows like ydata, or a tuple of such "
                f"columns, but it has shape {x.shape}."
            )
    if sigma is not None:
        sigma = namespace(sigma).broadcast_to(_checked_sigma(sigma, y), y.shape)
    groups, codes = number_labels(by, len(y))
    is_sorted, lengths = (
        isinstance(y, np.ndarray) and np.all(codes[1:] >= codes[:-1]),
        np.bincount(codes),
    )
    order = (
        np.arange(len(codes), dtype=np.min_scalar_type(len(codes)))
        if is_sorted
        else np.argsort(codes, kind="stable")
    )
    starts = np.cumsum(lengths) - lengths

    def block(members: np.ndarray) -> Block:
        own = lengths[members, None]
        steps = np.arange(own.max())
        ragged, shape = bool(own.min() < own.max()), (len(members), len(steps))
        is_whole = is_sorted and not ragged and len(members) == len(groups)
        picks = (
            order.reshape(shape)
            if is_whole
            else order[starts[members, None] + np.minimum(steps, own - 1)]
        )

        def picked(column: Any) -> Any:
            return column.reshape(*column.shape[:-1], *shape) if is_whole else column[..., picks]

        def gathered(column: Any) -> Any:
            if column is None or column.ndim == 0:
                return None if column is None else as_type(column, dtype)
            return Rows(namespace(column).moveaxis(picked(column), -2, 0), dtype)

        padded = namespace(y).where(steps < own, picked(y), np.nan) if ragged else picked(y)
        observed = Observed(Rows(padded, dtype), gathered(sigma))
        return Block(members, tuple(map(gathered, leaves)), observed, ragged, picks)

    blocks, left = [], np.arange(len(groups))
    while len(left):
        longest = lengths[left].max()
        joins = (lengths[left] * _MOST_PADDING > longest) | (longest <= _ALWAYS_TOGETHER)
        blocks.append(block(left[joins]))
        left = left[~joins]
    return Data(blocks, structure, (len(groups),), groups=groups, codes=codes)


class Given(NamedTuple):
    """The data as the user gave them."""

    xdata: Any
    ydata: Any
    sigma: Any
    by: Any
    axis: Any
    sigma_x: Any = None

    def check(self, loss: Any) -> None:
        if callable(loss) or loss == "poisson":
            name, what = (
                ("A function as loss", "real data")
                if callable(loss)
                else ("loss='poisson'", "counts")
            )
            if self.sigma is not None:
                source = "itself" if callable(loss) else "the counts"
                raise ValueError(f"{name} takes the errors from {source}; do not give sigma.")
            if self.is_complex:
                raise ValueError(f"{name} needs {what}, but ydata is complex.")
        if isinstance(self.sigma, str) and self.sigma != "per_output":
            raise ValueError(
                f"sigma must be numbers, a function or 'per_output'; got {self.sigma!r}."
            )
        if self.by is not None and self.axis not in (-1, 0):
            raise ValueError("With by=, the data are columns, so axis has no meaning.")

    @property
    def is_complex(self) -> bool:
        return complex_data.is_complex(self.ydata)

    @property
    def _errors(self) -> Any:
        return None if callable(self.sigma) or isinstance(self.sigma, str) else self.sigma

    def arrays(self) -> dict[str, Any]:
        """In real numbers."""
        given = {"ydata": self.ydata, "sigma": self._errors}
        split = {name: complex_data.halves(a) for name, a in given.items() if self.is_complex}
        return {"xdata": self.xdata, "sigma_x": self.sigma_x, **given, **split}

    def read(self, dtype: np.dtype[Any], start_batch: tuple[int, ...]) -> Data:
        if not self.is_complex:
            data = self._read(self.ydata, self._errors, dtype)
        else:
            pairs = zip(*map(complex_data.halves, (self.ydata, self._errors)))
            data, imaginary = (self._read(y, sigma, dtype) for y, sigma in pairs)
            blocks = [
                a._replace(observed=complex_data.joined(a.observed, b.observed))
                for a, b in zip(data.blocks, imaginary.blocks)
            ]
            data = data._replace(blocks=blocks)
        return for_each_of(data, start_batch)

    def _read(self, ydata: Any, sigma: Any, dtype: np.dtype[Any]) -> Data:
        if self.by is not None:
            return from_table(self.xdata, ydata, sigma, self.by, dtype)
        return from_arrays(self.xdata, ydata, sigma, self.axis, dtype)


def for_each_of(data: Data, batch: tuple[int, ...]) -> Data:
    """One curve with a batch of starts, or of penalties, is a batch of fits."""
    if data.batch or not batch:
        return data
    (block,), count = data.blocks, math.prod(batch)
    y = block.observed.y
    rows = Rows(namespace(y.array).broadcast_to(y.array, (count, *y.shape)), y.dtype)
    axis = -1 if data.shape is None else tuple(range(-len(data.shape), 0))
    return data._replace(
        batch=batch, axis=axis, blocks=[block._replace(observed=block.observed._replace(y=rows))]
    )
