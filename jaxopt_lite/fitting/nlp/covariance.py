"""The covariance of a fit within its active constraints: Z (Z' H Z)^-1 Z', where they allow Z."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...core.control import where
from ...core.information import INVOLVED, resolved_inverse
from ...core.losses import REDESCENDING
from ...core.outcome import Fields
from ...core.status import Status
from ..objective import CurveObjective, with_unknowns

_SILENT = 1e-8  # of the noise's variance: what a change of a parameter by its own size makes
_PINNED = 1e-12
_AT_REST = 1e-3  # standard errors. An integrator's noise may stall a search this near its end


class Local(NamedTuple):
    """What is known at the end of each fit."""

    matrix: Any  # the information, but for the variance
    gradient: Any  # of the Lagrangian, where no bound holds
    jacobian: Any  # of the constraints
    is_settled: Any  # the active ones are at their sides, and the others hold
    pulls: Any  # the part of its diagonal that is the priors'
    sse: Any
    moments: Any
    data_status: Any
    varied: Any
    at_bound: Any
    active: Any  # of the constraints


def _projector(rows: np.ndarray, varied: np.ndarray) -> np.ndarray:
    """Onto the directions that these rows of constraints leave free."""
    projector = varied[:, None] * np.eye(varied.shape[1])
    if rows.shape[1]:
        rows = np.nan_to_num(rows / np.abs(rows).max(axis=2, keepdims=True))
        projector = projector - np.linalg.pinv(rows, 1e-8) @ rows
    moves = np.diagonal(projector, axis1=1, axis2=2) > _PINNED
    return np.asarray(projector * (moves[:, None] & moves[:, :, None]))


def _inverse(local: Local, is_rough: bool) -> tuple[Any, ...]:
    """With the parameters that it determines, and its rank."""
    matrix = np.nan_to_num(local.matrix, nan=0, posinf=0, neginf=0)
    squares = np.abs(np.diagonal(matrix, axis1=1, axis2=2))
    unit = np.where(squares > np.finfo(float).tiny, squares**-0.5, 1) * local.varied
    rows = np.where(local.active[..., None], np.nan_to_num(local.jacobian), 0) * unit[:, None]
    free = _projector(rows, local.varied)
    scaled = free @ np.nan_to_num(matrix * unit[:, None] * unit[:, :, None]) @ free
    inverse, vectors, is_null = resolved_inverse(
        np.nan_to_num(scaled) + np.eye(unit.shape[1]) - free, matrix.dtype, by_differences=is_rough
    )
    known = np.sum(vectors**2 * is_null[:, None], axis=2) <= INVOLVED
    known &= np.isfinite(local.matrix).all(axis=(1, 2))[:, None]
    rank = np.trace(free, axis1=1, axis2=2).round() - is_null.sum(axis=1)
    return free @ inverse @ free * unit[:, None] * unit[:, :, None], known, rank


def _noise(
    xp: Any, curve: CurveObjective, local: Local, inverse: Any, rank: Any
) -> tuple[Any, Any, Any]:
    """The degrees of freedom, the variance of a point, and the scale that it gives the priors."""
    moments = local.moments
    dof = moments.points - rank + xp.einsum("...k,...kk->...", local.pulls, inverse)
    variance = curve.variance(xp, moments, dof)
    has_scale = curve.priors and not curve.knows_variance
    return dof, variance, xp.sqrt(variance * moments.bend / moments.points) if has_scale else None


def differentiable_fields(local: Local, curve: CurveObjective) -> Fields:
    """Of one fit that the data determine. Eigenvectors have no derivative where values repeat."""
    varied, size = local.varied, len(local.varied)
    both, rows = varied[:, None] & varied, where(local.active[:, None] & varied, local.jacobian, 0)
    corner = jnp.diag(~jnp.any(rows != 0, axis=1)).astype(rows.dtype)
    matrix = where(both, local.matrix, jnp.eye(size, dtype=rows.dtype))
    inverse = jnp.linalg.inv(jnp.block([[matrix, rows.T], [rows, corner]]))[:size, :size] * both
    rank = jnp.sum(varied) - jnp.sum(jnp.diag(corner) == 0)
    _, variance, scale = _noise(jnp, curve, local, inverse, rank.astype(rows.dtype))
    return Fields(sse=local.sse, covariance=inverse * variance, prior_scale=scale)


def with_covariance(
    fields: Fields, local: Local, curve: CurveObjective, runs_off: np.ndarray
) -> Fields:
    is_rough = curve.has_likelihood and curve.nlp.derivatives != "autodiff"
    status = np.where(local.data_status < 0, fields.status, local.data_status)
    with np.errstate(all="ignore"):
        inverse, known, rank = _inverse(local, is_rough)
        known &= ~runs_off
        pulled = local._replace(pulls=local.pulls * known)
        dof, variance, scale = _noise(np, curve, pulled, inverse, rank)
        way = np.einsum("cj,cjk,ck->c", local.gradient, inverse, local.gradient) / variance
        is_at_rest = (
            (way <= _AT_REST**2) & (variance < np.inf) & known.all(axis=1) & local.is_settled
        )
        status[(status == Status.STALLED) & is_at_rest] = Status.CONVERGED
        effects = np.einsum("ckk->ck", np.abs(local.matrix)) * np.maximum(fields.x**2, 1)
        is_silent = np.any(local.varied & (effects <= _SILENT * variance[:, None]), axis=1)
        # A bound or a constraint may have switched a term off, and that is an answer.
        is_held = local.active.any(axis=1) | np.any(local.at_bound & local.varied, axis=1)
        is_held |= runs_off.any(axis=1)
        status[(status == 0) & is_silent & ~is_held & (variance < np.inf)] = Status.FLAT
        converged = status == 0
        covariance = inverse * variance[:, None, None]
    unknown_noise = converged & (dof > 0) & ~(local.moments.bend > 0)
    return fields._replace(
        status=status,
        sse=np.where(np.isfinite(fields.cost) | (status == Status.INFEASIBLE), local.sse, np.nan),
        covariance=with_unknowns(np, covariance, known & converged[:, None], local.varied),
        covariance_unit=np.ones_like(fields.x),
        unknown_noise=unknown_noise if curve.loss in REDESCENDING else None,
        dof=np.nan_to_num(dof).round().clip(0).astype(np.int32),
        at_bound=local.at_bound & local.varied,
        prior_scale=scale,
    )
