"""Maps on the data's own grid."""

from typing import Any

import numpy as np
import shapely
import xarray as xr
from numpy import ndarray
from shapely.affinity import translate

from xosg._basis.maps import on_own_grid
from xosg._ensemble.axes import Axes
from xosg._plots import results, style
from xosg._plots.cells import Mesh
from xosg._runtime import require
from xosg._sphere import domains, sphere
from xosg.errors import InputError

_CENTRES = {"i_uq": 1, "spread_ratio": 1, "i_rq": 0, "skewness": 0, "basis": 0}


def east(lon: float, _: Any = None) -> str:
    lon = round(float(sphere.wrap(lon)), 4)
    return f"{abs(lon):g}°{'' if abs(lon) in (0, 180) else 'E' if lon > 0 else 'W'}"


def north(lat: float, _: Any = None) -> str:
    lat = round(float(lat), 4)
    return f"{abs(lat):g}°{'' if lat == 0 else 'N' if lat > 0 else 'S'}"


def _transform(ax: Any) -> dict[str, Any]:
    """What tells a cartopy axis that positions are in degrees."""
    if not hasattr(ax, "projection"):
        return {}
    return {"transform": require("cartopy.crs", "plot", "A projected map").PlateCarree()}


def colour_scale(values: ndarray, center: float | None, tail: float = 0.01) -> dict[str, Any]:
    """Limits that leave out a `tail` at each end, even about the centre if there is one."""
    finite = values[np.isfinite(values)].astype(float)
    if not finite.size:
        finite = np.array([center or 0.0])
    low, high = np.quantile(finite, [tail, 1 - tail])
    if low == high:
        low, high = finite.min(), finite.max()
    if center is None and min(-low, high) > 0.05 * (high - low):
        center = 0
    if center is None:
        return {"cmap": style.SEQUENTIAL, "vmin": low, "vmax": high}
    reach = max(high - center, center - low) or 1
    return {"cmap": style.DIVERGING, "vmin": center - reach, "vmax": center + reach}


def overridden(scale: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    return ({"cmap": scale["cmap"]} if "norm" in given else scale) | given


def overflow(artist: Any, values: ndarray) -> str:
    """The ends of the colour bar that values go past."""
    below, above = (values < artist.norm.vmin).any(), (values > artist.norm.vmax).any()
    return ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def draw(ax: Any, mesh: Mesh, values: ndarray, look: dict[str, Any]) -> Any:
    """Paint a value a cell, on axes in degrees."""
    look = {"rasterized": True} | _transform(ax) | look
    artist = ax.pcolormesh(mesh.lon, mesh.lat, mesh.paint(values), **look)
    if not _transform(ax):
        _in_degrees(ax, mesh)
    return artist


def _in_degrees(ax: Any, mesh: Mesh) -> None:
    ticker, ratio = style.matplotlib("ticker"), mesh.shape_ratio
    # A sliver at its true shape would show nothing.
    ax.set_aspect(mesh.stretch * np.clip(ratio, 0.2, 3) / ratio)
    # Grey tells a cell without a value from one in the white middle of a diverging scale.
    ax.set_facecolor("0.85")
    bins = (3 if np.ptp(mesh.lon) < 2 or ratio > 1.2 else 4, 4 if ratio > 0.35 else 2)
    for axis, degrees, count, text in zip(
        (ax.xaxis, ax.yaxis), (mesh.lon, mesh.lat), bins, (east, north), strict=True
    ):
        steps = [3, 4.5, 6, 9] if np.ptp(degrees) > 110 else [1, 2, 5, 10]
        lone = ticker.FixedLocator([degrees.mean().round(2 if np.ptp(degrees) > 0.05 else 4)])
        axis.set_major_locator(
            lone if degrees.size == 2 else ticker.MaxNLocator(count + 1, steps=steps)
        )
        axis.set_major_formatter(ticker.FuncFormatter(text))


def _selection(array: xr.DataArray) -> str:
    """What was selected to leave this map."""
    names = ("field", "source", "statistic", "functions", "direction", "window_name")
    named = [n for n in names if n in array.coords]
    counted = [n for n in ("modes", "lag", "quartile", "month", "hour") if n in array.coords]
    parts = [str(array[name].item()) for name in named if array[name].size == 1]
    parts += [f"{name} {array[name].item()}" for name in counted if array[name].size == 1]
    return style.literal(", ".join(parts))


def field_map(
    array: xr.DataArray,
    *,
    field: str | None = None,
    center: float | None = None,
    add_colorbar: bool = True,
    axes: Axes | None = None,
    ax: Any = None,
    **kwargs: Any,
) -> Any:
    """Map a score, or any other array, on its own grid.

    Parameters
    ----------
    array : DataArray
        On a grid, and perhaps `field`. Select along other dimensions first.
    field : str, optional
        By default the first.
    center : float, optional
        The middle of a diverging scale: by default 1 for I_uq, and 0 for values of both signs.
        The scale leaves out 1% of the values at each end, unless `vmin` and `vmax` are given.
    add_colorbar : bool
        Whether to add a colour bar, which is then the result's `colorbar`.
    axes : dict, optional
        Names of "lat" and "lon" that cannot be worked out.
    ax : matplotlib or cartopy axes, optional
        By default the current ones.
    **kwargs
        For `pcolormesh`.

    Returns
    -------
    matplotlib.collections.QuadMesh

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(16, spacing=3)
    >>> mesh = xosg.plot.field_map(ds.osg.describe().spread, field="v10")
    >>> mesh.colorbar.ax.get_ylabel()
    'ensemble spread [m s⁻¹]'
    """
    array = results.array(array, "scores.i_uq")
    if "field" in array.coords or field is not None:
        array = results.one_field(array, field)
    if array.dtype.kind not in "fiub":
        raise InputError(
            f"A map shows real numbers; these are {array.dtype}.", advice="Convert them."
        )
    grid, values = on_own_grid(array, axes, "array")
    values, ax = np.asarray(values, float), style.current(ax)
    scale = colour_scale(values, _CENTRES.get(str(array.name)) if center is None else center)
    artist = draw(ax, Mesh.of(grid), values, overridden(scale, kwargs))
    if add_colorbar:
        style.colour_bar(ax, artist, style.label_of(array), extend=overflow(artist, values))
    if values.size == 1:
        # One colour says little, so write the value on it.
        paper = {"facecolor": "white", "edgecolor": "none"}
        ax.text(0.5, 0.5, f"{values.item():.4g}", ha="center", transform=ax.transAxes, bbox=paper)
    ax.set_title(_selection(array))
    return artist


def _outline(ax: Any, domain: str, mesh: Mesh) -> None:
    """Draw a region's border in the map's longitudes, with no cut at the date line."""
    geometry = domains.parse(domain).geometry
    whole = shapely.union_all(
        [translate(geometry, turn) for turn in (-360, 0, 360)], grid_size=1e-7
    )
    middle = (mesh.lon.min() + mesh.lon.max()) / 2
    border = whole.boundary.intersection(shapely.box(middle - 180, -90, middle + 180, 90))
    # Edges are straight in degrees, so a projection must bend them.
    for part in shapely.get_parts(shapely.segmentize(shapely.line_merge(border), 1)):
        ax.plot(*shapely.get_coordinates(part).T, color="black", linewidth=1, **_transform(ax))
    # Without a margin, a border along the map's edge would hide under the frame.
    ax.use_sticky_edges = False
    ax.margins(0.02)


def basis(
    basis: xr.DataArray, *, mode: int = 0, axes: Axes | None = None, ax: Any = None, **kwargs: Any
) -> Any:
    """Map one basis function, with its region's outline (the paper's Figure 2a).

    Parameters
    ----------
    basis : DataArray
        From `.slepian.basis`, a state's `basis`, or any array on `mode` and a grid.
    mode : int
        The label of the function.
    axes, ax, **kwargs
        As for `field_map`.

    Returns
    -------
    matplotlib.collections.QuadMesh

    Examples
    --------
    >>> basis = xosg.tutorial.synthetic_ensemble(1, spacing=3).slepian.basis("ARP")
    >>> xosg.plot.basis(basis, mode=2).axes.get_title()
    'mode 2, λ = 0...'
    """
    basis = results.along(results.array(basis, "state.basis"), "mode")
    labels = basis["mode"].values.tolist()
    if mode not in labels:
        raise InputError(
            f"mode={mode!r} is not in the basis.",
            advice=f"Choose from {labels[0]} to {labels[-1]}.",
        )
    chosen, ax = basis.isel(mode=labels.index(mode)).rename("basis"), style.current(ax)
    grid, values = on_own_grid(chosen, axes, "basis")
    artist = field_map(chosen, axes=axes, ax=ax, **overridden(colour_scale(values, 0, 0), kwargs))
    if "domain" in basis.attrs:
        _outline(ax, basis.attrs["domain"], Mesh.of(grid))
    share = f", λ = {chosen['eigenvalue'].item():.3f}" if "eigenvalue" in chosen.coords else ""
    ax.set_title(style.literal(f"mode {mode}{share}"))
    return artist
