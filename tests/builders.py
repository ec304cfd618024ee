"""Ensembles whose truth is known, and comparisons that several test files make."""

import numpy as np
import pandas as pd
import xarray as xr

PHI = np.array(
    [
        [[0.5, 0.2, 0.0], [-0.1, 0.3, 0.2], [0.0, 0.1, 0.4]],
        [[-0.2, 0.0, 0.1], [0.0, 0.25, 0.0], [0.1, 0.0, -0.15]],
        [[0.2, 0.0, 0.0], [0.0, -0.25, 0.0], [0.0, 0.1, 0.2]],
    ]
)
INNOVATION = np.array([[1.0, 0.4, -0.2], [0.4, 1.0, 0.1], [-0.2, 0.1, 1.0]])


def unit_variance_var(order):
    """PHI and INNOVATION, rescaled so that each entry of the process has variance 1."""
    from scipy.linalg import solve_discrete_lyapunov

    companion, noise = np.eye(3 * order, k=-3), np.zeros((3 * order, 3 * order))
    companion[:3], noise[:3, :3] = np.hstack(PHI[:order]), INNOVATION
    scale = np.sqrt(solve_discrete_lyapunov(companion, noise).diagonal()[:3])
    return PHI[:order] * scale / scale[:, None], INNOVATION / np.outer(scale, scale)


def on_points(values, name="x"):
    """(member, time, point) on a row of points, and the basis whose modes are those points."""
    members, steps, points = values.shape
    grid = {"lat": [10.0], "lon": np.arange(points, dtype=float)}
    coords = {
        "member": np.arange(members),
        "time": pd.date_range("2000-01-01", periods=steps, freq="6h"),
    }
    ds = xr.Dataset({name: (("member", "time", "lat", "lon"), values[:, :, None])}, coords | grid)
    return ds, xr.DataArray(np.eye(points)[:, None], grid, ("mode", "lat", "lon"))


def known_ensemble(order=2, members=10, steps=2000, omega=1.0, g=0.0, h=0.0, seed=0):
    """Three points that follow a known VAR through a known Tukey transform."""
    phi, innovation = unit_variance_var(order)
    random = np.random.default_rng(seed)
    z = random.multivariate_normal(np.zeros(3), innovation, (steps + 100, members))
    for t in range(order, len(z)):
        z[t] += sum(z[t - 1 - p] @ phi[p].T for p in range(order))
    z, g = z[100:].swapaxes(0, 1), np.asarray(g) + 1e-9
    weather = random.normal(size=(steps, 3))
    return on_points(weather + omega * np.expm1(g * z) / g * np.exp(h * z**2 / 2))


def assert_same_parameters(first, second, tolerance=1e-8):
    ours, theirs = first.osg.parameters(), second.osg.parameters()
    for name in ours:
        np.testing.assert_allclose(
            ours[name], theirs[name], rtol=tolerance, atol=tolerance, err_msg=name
        )


def assert_same_model(first, second, tolerance=1e-3):
    """The same parameters, and the same members in the same order of dimensions."""
    assert_same_parameters(first, second, tolerance)
    ours, theirs = (state.osg.emulate(2, seed=0) for state in (first, second))
    for a, b in zip(ours.values(), theirs.values(), strict=True):
        np.testing.assert_allclose(a, b, atol=10 * tolerance)


def lag_one(array, member="number", time="time"):
    anomaly = array - array.mean(member)
    return float((anomaly * anomaly.shift({time: 1})).mean() / (anomaly**2).mean())
