"""The paper in plain float64 NumPy: whole-block arrays, BLAS products, SciPy's Lambert W."""

import numpy as np
from scipy import sparse
from scipy.special import lambertw


def fit(grids, inside, basis, order=2):
    """Algorithm S1, for a (member, time, lat, lon) array a field and a basis (mode, point)."""
    y = np.stack(
        [grid.reshape(*grid.shape[:2], -1).take(np.flatnonzero(inside), axis=-1) for grid in grids],
        dtype=np.float64,
    )
    fields, count, steps, points = y.shape
    mean = y.mean(axis=1)
    z = (y - mean[:, None]).reshape(-1, points)
    s = z @ np.linalg.solve(basis @ basis.T, basis).T
    sigma = np.sqrt(((z - s @ basis).reshape(y.shape) ** 2).mean(axis=1))
    s = s.reshape(fields, count, steps, -1).transpose(1, 2, 0, 3).reshape(count, steps, -1)
    square = s * s
    gamma = square.mean(axis=(0, 1))
    kappa = (square * square).mean(axis=(0, 1)) / gamma**2
    h = np.maximum((np.sqrt(66 * np.maximum(kappa, 3) - 162) - 6) / 66, 1e-12)
    omega = np.sqrt(gamma * (1 - 2 * h) ** 1.5)
    latent = np.sign(s) * np.sqrt(lambertw(h * square / omega**2).real / h)
    size = latent.shape[-1]
    now = latent[:, order:].reshape(-1, size)
    past = np.hstack([latent[:, order - p : -p].reshape(-1, size) for p in range(1, order + 1)])
    phi = np.linalg.solve(past.T @ past, past.T @ now)
    innovations = now - past @ phi
    return mean, sigma, omega, h, phi, innovations.T @ innovations / len(now)


def emulate(fitted, basis, count, seed=0):
    """Algorithm S2, all members at once, as (field, member, time, point)."""
    mean, sigma, omega, h, phi, covariance = fitted
    (fields, steps, points), size = mean.shape, len(covariance)
    order, random = len(phi) // size, np.random.default_rng(seed)
    x = random.standard_normal(((steps + order) * count, size)) @ np.linalg.cholesky(covariance).T
    x = x.reshape(-1, count, size)
    for t in range(order, steps + order):
        x[t] += np.hstack([x[t - p] for p in range(1, order + 1)]) @ phi
    s = omega * x[order:] * np.exp(h * x[order:] ** 2 / 2)
    smooth = (s.reshape(-1, len(basis)) @ basis).reshape(steps, count, fields, points)
    noise = random.standard_normal((fields, count, steps, points))
    return mean[:, None] + smooth.transpose(2, 1, 0, 3) + sigma[:, None] * noise


def on_grid(members, inside):
    """Members as maps, with NaN outside the region, which is how xosg returns them."""
    maps = members.take(np.maximum(np.cumsum(inside) - 1, 0), axis=-1)
    maps *= np.where(inside.ravel(), 1, np.nan)
    return maps.reshape(*members.shape[:-1], *inside.shape)


def bare_products(rows, fields, basis, order=2):
    """A call that does only the float32 matrix products of the paper's fit."""
    random, (modes, points) = np.random.default_rng(0), basis.shape
    z = random.random((rows * fields, points), dtype=np.float32)
    functions, residual = basis.astype(np.float32), np.zeros_like(z)

    def products():
        s = z @ functions.T
        np.matmul(s, functions, out=residual)
        s = s.reshape(rows, fields * modes)
        return [s[lag:].T @ s[: rows - lag] for lag in range(order + 1)]

    return products


def bare_drawing_products(rows, fields, basis, order=2):
    """The same for emulation, as if the VAR's steps could all be taken at once."""
    random, size = np.random.default_rng(0), fields * len(basis)
    past = random.random((rows, order * size), dtype=np.float32)
    phi = random.random((order * size, size), dtype=np.float32)
    functions = basis.astype(np.float32)
    smooth = np.zeros((rows * fields, basis.shape[1]), np.float32)

    def products():
        # The innovations' factor is triangular, so half a product stands for it.
        past[:, : size // 2] @ phi[: size // 2]
        np.matmul((past @ phi).reshape(-1, len(basis)), functions, out=smooth)

    return products


def residual(model):
    """The default method's residual without compiled code.

    Points whose parents are all done are filtered together, by one sparse product.
    """
    parents, (fields, points, count) = model.filter.parents, model.filter.weights.shape
    depth = np.zeros(points + 1, int)
    for point, own in enumerate(parents):
        depth[point] = depth[own].max() + 1
    offsets, size = points * np.arange(fields)[:, None, None], fields * points
    rows, columns = np.arange(size).repeat(count), (offsets + parents.clip(0)).ravel()
    regress = sparse.csr_array((model.filter.weights.ravel(), (rows, columns)), dtype="f4")
    regress.resize(size, size)
    stages = [np.flatnonzero(np.tile(depth[:-1], fields) == d) for d in np.unique(depth[:-1])]
    stages = [(stage, regress[stage]) for stage in stages]
    order = np.arange(size).reshape(fields, points).T.ravel().argsort()
    mix = sparse.block_diag(model.filter.mixing, "csr", "f4")[order][:, order]
    ar1, fresh, scale = (a.astype("f4").ravel() for a in (model.ar1, model.fresh, model.scale))
    wanted = (offsets[:, 0] + model.points).ravel()

    def draw(noise, members, positions):
        carried = np.zeros((len(members), size), "f4")
        for segment in np.unique(positions // 64):
            x = np.stack([noise.normals(1, m, segment, (64, size)) for m in members], axis=1)
            x *= fresh
            for now in x:
                now += ar1 * carried
                carried = now
            x = mix @ x.reshape(-1, size).T
            for stage, weights in stages:
                x[stage] += weights @ x
            yield np.multiply(x[wanted].T, scale, order="C")

    return draw
