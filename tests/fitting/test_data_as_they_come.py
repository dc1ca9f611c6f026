"""Masks, images, inputs, xarray and dates. Each model is linear, so NumPy has the answers."""

import datetime

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from tests.cases import line

T = np.linspace(0, 4, 9)
RANDOM = np.random.default_rng(0)
Y = line(T, RANDOM.uniform(1, 2, (3, 4, 1)), 5) + RANDOM.normal(0, 0.1, (3, 4, 9))
BEST = np.polyfit(T, Y.reshape(-1, 9).T, 1).T.reshape(3, 4, 2)
MASK = np.arange(12).reshape(3, 4) % 3 > 0
CUBE = xr.DataArray(
    np.moveaxis(Y, -1, 0),
    {"time": T, "y": ("y", [5.0, 6, 7], {"units": "mm"}), "x": list("abcd"), "scan": 7},
    ("time", "y", "x"),
)


def linear_fit(columns, y, sigma=1.0):
    design = np.stack([(c / sigma).ravel() for c in np.broadcast_arrays(*columns, y)[:-1]], 1)
    x, (sse,), *_ = np.linalg.lstsq(design, (y / sigma).ravel())
    return x, np.linalg.inv(design.T @ design) * sse / (y.size - len(x))


@pytest.mark.parametrize("p0", [[1, 1], None])
def test_masked_curves_are_no_failures(p0, tmp_path, capsys):
    y = np.where(MASK[..., None], Y, np.inf)
    fit = jl.curve_fit(line, T, y, p0, mask=MASK, checkpoint=tmp_path / "run", progress=True)
    assert "8/8" in (shown := capsys.readouterr().err) and "0 failed" in shown
    fit.save(tmp_path / "fit")
    for found in (fit, jl.load(tmp_path / "run"), jl.load(tmp_path / "fit", model=line)):
        assert_allclose(found.x, np.where(MASK[..., None], BEST, np.nan))
        assert_array_equal(found.status, np.where(MASK, 0, jl.Status.MASKED))
    assert "8 converged, 4 masked" in repr(fit) and not fit.nfev[~MASK].any()
    for values in (fit.r_squared, fit.predict(T)[..., 0], fit.derive(lambda slope: slope).value):
        assert_array_equal(np.isnan(values), ~MASK)
    low = fit.intervals(method="profile")["slope"][0]
    assert_allclose(low, fit.intervals()["slope"][0], rtol=1e-5)
    assert not fit.to_pandas()["misfit"][~MASK.ravel()].any()
    with pytest.raises(ValueError, match="difference is in mask"):
        jl.curve_fit(line, T, y, p0, mask=~MASK, checkpoint=tmp_path / "run")


def test_masks_of_groups_under_jit_and_of_everything():
    by, wanted = np.repeat([7, 8, 9], 9), [True, False, True]
    fit = jl.curve_fit(line, np.tile(T, 3), Y[:, 0].ravel(), [1, 1], by=by, mask=wanted)
    assert_allclose(fit.x, np.where(np.c_[wanted], BEST[:, 0], np.nan))
    x = jax.jit(lambda y: jl.curve_fit(line, T, y, [1, 1], mask=MASK).x)(Y)
    assert_allclose(x, np.where(MASK[..., None], BEST, np.nan), rtol=1e-4)
    assert "12 masked" in repr(jl.curve_fit(line, T, Y, mask=False))


def plane(pixels, across, down, level):
    return across * pixels[0] + down * pixels[1] + level


@pytest.mark.parametrize("backend", ["native", "python"])
def test_images(backend):
    pixels = np.mgrid[:4, :5].astype(float)
    images = plane(pixels, 1, 2, 3)[..., None] + RANDOM.normal(0, 0.1, (4, 5, 6))
    images[1, 2, 0] = np.nan
    fit = jl.curve_fit(plane, pixels, images, axis=(0, 1), backend=backend)
    x, covariance = linear_fit([*pixels, 1], images[..., 3])
    assert_allclose(fit.x[3], x, rtol=1e-6)
    assert_allclose(fit.covariance[3], covariance, rtol=1e-5, atol=1e-9)
    assert fit.dof.tolist() == [16, 17, 17, 17, 17, 17] and not fit.misfit.any()
    assert_allclose(fit.predict(pixels)[..., 3], plane(pixels, *x), rtol=1e-6)
    assert fit.band(pixels, kind="prediction")[0].shape == images.shape
    assert fit.at(3).predict(pixels).shape == (4, 5)


def test_several_outputs_with_their_own_sigma_and_times():
    def species(t, rate, first):
        return first - rate * t, rate * t

    times, sigma = T * RANDOM.uniform(1, 2, (5, 1)), np.array([[0.1], [1.0]])
    y = np.stack(species(times, 2, 20), 1) + sigma * RANDOM.normal(size=(5, 2, 9))
    fit = jl.curve_fit(species, times, y, sigma=sigma, axis=(1, 2))
    x, covariance = linear_fit([np.outer([-1, 1], times[4]), np.c_[[1, 0]]], y[4], sigma)
    assert_allclose(fit.x[4], x)
    assert_allclose(fit.covariance[4], covariance, rtol=1e-6)
    assert_allclose(fit.predict(times)[4], species(times[4], *x))


def uptake(t, supply, gain, offset, *, delay, dose=1.0):
    return dose * gain * np.roll(supply.sum(axis=0), delay) + offset


@pytest.mark.parametrize("backend", ["native", "python"])
def test_inputs(backend, tmp_path):
    supply, dose = RANDOM.uniform(size=(10, 2, 9)), RANDOM.uniform(1, 2, 10)
    shapes = dose[:, None] * np.roll(supply.sum(axis=1), 2, axis=1)
    y, inputs = 3 * shapes + RANDOM.normal(1, 0.01, (10, 9)), {"delay": 2, "dose": dose}
    fit = jl.curve_fit(uptake, T, y, inputs=inputs | {"supply": supply}, backend=backend)
    x, _ = linear_fit([shapes[7], 1], y[7])
    assert fit.names == ("gain", "offset") and fit.backend == backend
    assert_allclose(fit.x[7], x, rtol=1e-6)
    fit.save(tmp_path / "fit")
    for found in (fit.at(7), jl.load(tmp_path / "fit", model=uptake).at(7)):
        assert_allclose(found.predict(T), x[0] * shapes[7] + x[1], rtol=1e-6)
    assert_allclose(fit.predict(T, inputs={"dose": 0.0})[7], x[1], rtol=1e-6)
    assert_allclose(fit.derive(lambda dose, gain: dose * gain).value[7], dose[7] * x[0], rtol=1e-6)


def test_the_derivative_by_an_input():
    def gain(supply):
        model = lambda t, gain, *, supply: gain * supply
        return jl.curve_fit(model, T, jnp.ones(9), [1], inputs={"supply": supply}).x[0]

    closed_form = jax.grad(lambda supply: supply.sum() / (supply @ supply))
    assert_allclose(jax.grad(gain)(T), closed_form(T), rtol=1e-3, atol=1e-6)


def test_xarray_in_and_out(tmp_path):
    mask = xr.DataArray(MASK.T, {"x": CUBE.x, "y": CUBE.y})
    fit = jl.curve_fit(line, None, CUBE, {"slope": CUBE[-1].T / 4}, axis="time", mask=mask)
    fit.save(tmp_path / "fit")
    jl.curve_fit(line, "time", CUBE, [1, 1], mask=mask, checkpoint=tmp_path / "run")
    for found in (fit, jl.load(tmp_path / "fit"), jl.load(tmp_path / "run")):
        maps = found.to_xarray()
        assert_allclose(maps.slope, np.where(MASK, BEST[..., 0], np.nan))
        xr.testing.assert_identical(
            maps.coords.to_dataset(), CUBE[0].coords.to_dataset().drop_vars("time")
        )
        assert {"slope_stderr", "offset_stderr", "status"} < set(maps)
    xr.testing.assert_identical(
        fit.at((slice(1, 3), 2)).to_xarray(), fit.to_xarray().isel(y=[1, 2], x=2)
    )


def test_a_dask_cube_is_read_a_chunk_at_a_time():
    sizes = []

    def block(values):
        sizes.append(values.size)
        return values

    lazy = dask.array.from_array(CUBE.values, (9, 1, 4)).map_blocks(block, meta=np.zeros((0,) * 3))
    fit = jl.curve_fit(line, CUBE.time, CUBE.copy(data=lazy), [1, 1], axis="time")
    assert_allclose(fit.x, BEST)
    assert max(sizes) == 36


DAYS = pd.date_range("2024-03-28", periods=9)


@pytest.mark.parametrize(
    "xdata",
    [
        DAYS.values,
        DAYS.tz_localize("Europe/Paris") - pd.Timedelta(0),
        pd.Series(DAYS.tz_localize("UTC")),
        pd.Series(DAYS - DAYS[0]),
        DAYS.to_period(),
        list(DAYS.date),
        pl.Series(DAYS).dt.replace_time_zone("UTC"),
        xr.DataArray(DAYS),
    ],
    ids=lambda xdata: type(xdata).__name__,
)
def test_dates_are_refused_with_the_line_that_converts_them(xdata):
    with pytest.raises(TypeError, match="For days: ") as caught:
        jl.curve_fit(line, xdata, Y)
    names = {"np": np, "datetime": datetime, "xdata": xdata}
    exec(str(caught.value).partition("For days: ")[2], names)
    assert_allclose(np.asarray(names["xdata"]), np.arange(9), atol=0.05)  # summer time begins


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": MASK.T}, r"mask must have the batch's shape \(3, 4\)"),
        ({"mask": np.arange(4)}, "true or false"),
        ({"axis": (2, 1)}, r"\(1, 2\)"),
        ({"axis": (1, 2)}, r"must return shape \(4, 9\)"),
        ({"axis": "time"}, "DataArray"),
        ({"inputs": {"dose": 1.0}}, "no such argument"),
        ({"ydata": CUBE, "axis": "t"}, "dimensions are time, y, x"),
        ({"ydata": CUBE, "axis": "time", "mask": CUBE[0, ::-1] > 0}, "coordinate 'y'"),
        ({"prior": {"slop": (1, 1)}}, "Did you mean 'slope'"),
        ({"prior": {"slope": (1, 0)}}, "positive sd"),
        ({"constraints": jl.Constraint(lambda a: a, 0)}, "slope, offset"),
        ({"loss": lambda model, y: np.sum(model - y)}, r"must return shape \(9,\)"),
        ({"sigma": lambda model: model[:3]}, "a number for each point"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        jl.curve_fit(line, T, **{"ydata": Y, "p0": [1, 1], **options})


def test_values_for_groups_go_by_their_labels():
    table = pd.DataFrame({"id": list("bbbaaa"), "t": [1.0, 2, 3] * 2, "dose": [2.0] * 3 + [5] * 3})
    model, doses = lambda t, gain, dose: gain * dose * t, table.groupby("id").dose.first()
    for options in (
        {"inputs": {"dose": doses}},
        {"inputs": {"dose": table.dose}},
        {"fixed": {"dose": doses.to_dict()}},
    ):
        fit = jl.curve_fit(model, table.t, 3 * table.dose * table.t, by=table.id, **options)
        assert_allclose(fit.params["gain"], 3)
    options = {"inputs": {"dose": table.t}, "mask": doses > 3}
    fit = jl.curve_fit(model, table.t, 3 * table.t**2, by=table.id, **options)
    assert_allclose(fit.params["gain"], [np.nan, 3])


def test_a_coordinate_says_its_axis_and_later_inputs_go_by_name():
    square, gains = CUBE[:3, :, :3], CUBE[0, :, :3].T
    fit = jl.curve_fit(lambda t, a, g: a * g + t, square.time, square, [1], inputs={"g": gains})
    assert_allclose(fit.x[..., 0], (square - square.time).mean("time") / gains.T)
    assert_allclose(fit.predict(T, inputs={"g": gains}), fit.predict(T))


def test_two_coordinates_make_one_surface():
    def surface(xy, a, b):
        return a * xy[0] + b * xy[1] ** 2

    x, y = np.linspace(-1, 1, 9), np.linspace(0, 3, 9)
    image = xr.DataArray(surface((x, y[:, None]), 2, 5), {"y": y, "x": x})
    assert_allclose(jl.curve_fit(surface, (image.x, image.y), image, [1, 1]).x, [2, 5])
    stack = xr.concat([image, 2 * image], "frame").transpose("x", "frame", "y")
    assert_allclose(jl.curve_fit(surface, ("x", "y"), stack, [1, 1]).x, [[2, 5], [4, 10]])
