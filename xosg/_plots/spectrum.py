"""The power of emulated maps by spherical harmonic degree, beside the reference's."""

from typing import Any

import numpy as np
import xarray as xr

from xosg import _options as options
from xosg._basis.regions import RegionLike
from xosg._basis.spectrum import spectrum as estimate
from xosg._coords import cf
from xosg._ensemble.axes import Axes
from xosg._ensemble.tidy import Data
from xosg._plots import style
from xosg._plots.pair import Pair
from xosg.errors import InputError

# Of each ensemble: enough maps for a smooth curve, within so many values.
_MOST_MAPS, _MOST_VALUES, _MOST_MEMBERS = 120, 5_000_000, 10
_KILOMETRES_AROUND = 40_030


def _of_anomalies(pair: Pair, region: RegionLike, bandlimit: int | None) -> list[xr.DataArray]:
    points, steps = pair.survey.grid_points, len(pair.survey.timestamps)
    maps = min(_MOST_MAPS, _MOST_VALUES // points.grid.size)
    count = np.clip(maps // min(*pair.survey.members, _MOST_MEMBERS), 1, steps)
    # At random, since even strides could all fall on one hour of the day.
    chosen = np.sort(np.random.default_rng(0).choice(steps, count, replace=False))
    attrs, spectra = {"long_name": f"{pair.field} anomalies", "units": pair.units}, []
    for side in pair.read(chosen, np.arange(len(points))):
        z = (side - side.mean(axis=1, keepdims=True)) / np.sqrt(1 - 1 / side.shape[1])
        z = points.scatter(z[:, :_MOST_MEMBERS].reshape(-1, len(points)))
        array = xr.DataArray(z, points.grid.coords, ("_map", *points.grid.dims), attrs=attrs)
        axes = {"lat": points.grid.lat_name, "lon": points.grid.lon_name}
        spectra.append(estimate(array, region, bandlimit, None, False, axes))
    return spectra


def _one_field(spectra: Data, field: str | None) -> xr.DataArray:
    if isinstance(spectra, xr.Dataset):
        names = [str(name) for name in spectra.data_vars]
        options.choice("field", field := field or names[0], names)
        spectra = spectra[field]
    for dim in spectra.dims:
        if spectra.sizes[dim] > 1 and cf.is_level(dim, spectra[dim].variable):
            raise InputError(
                f"The spectra are of several levels, along {dim!r}.",
                advice=f"Select one, as with .isel({dim}=0).",
            )
    return spectra


def _draw(ax: Any, power: xr.DataArray, look: dict[str, Any], given: dict[str, Any]) -> Any:
    """Degree 0 has no place on a logarithmic axis."""
    power = power.sel(degree=power["degree"] > 0).transpose(..., "degree")
    maps = power.values.reshape(-1, max(power.sizes["degree"], 1))
    if not (maps := maps[np.isfinite(maps).all(axis=1)]).any():
        raise InputError(
            "There is no power above degree 0 to draw: the maps are missing or constant.",
            advice="Choose another field, or a larger region.",
        )
    line = style.line(ax, power["degree"].values, maps.mean(axis=0), look, given)
    low, high = np.quantile(maps, [0.1, 0.9], axis=0)
    ax.fill_between(power["degree"], low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    return line


def _wavelength(degree: Any) -> Any:
    """In kilometres. It is its own inverse."""
    return _KILOMETRES_AROUND / np.maximum(degree, 1e-9)


def spectrum(
    emulated: Data,
    reference: Data,
    *,
    region: RegionLike = None,
    field: str | None = None,
    bandlimit: int | None = None,
    axes: Axes | None = None,
    ax: Any = None,
    **kwargs: Any,
) -> list[Any]:
    """Draw the power of emulated maps against degree, beside the reference's.

    An emulated curve that ends above the reference's means maps that are too rough. Lines are the
    mean over maps, and bands hold the middle 80% of them. Degrees below the tapers' band limit
    are blurred together, and shaded.

    Parameters
    ----------
    emulated, reference : Dataset or DataArray
        Two ensembles, of whose anomalies up to 120 maps are taken, on the points and times that
        they share. Or two results of ``.slepian.spectrum``, which are drawn as they are.
    region, bandlimit
        For ensembles, as for ``.slepian.spectrum``.
    field, axes, ax, **kwargs
        As for `members`.

    Returns
    -------
    list of matplotlib.lines.Line2D
        The emulation's, then the reference's.

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(2, spacing=3)
    >>> ours, theirs = xosg.plot.spectrum(2 * ds, ds)
    >>> round(float(ours.get_ydata().sum() / theirs.get_ydata().sum()))
    4
    """
    ready = ["degree" in getattr(side, "dims", ()) for side in (emulated, reference)]
    if not any(ready):
        spectra = _of_anomalies(Pair.of(emulated, reference, field, axes), region, bandlimit)
    elif all(ready) and region is None and bandlimit is None:
        first = _one_field(emulated, field)
        spectra = [first, _one_field(reference, field or str(first.name))]
    else:
        raise InputError(
            "A spectrum that is already worked out can be drawn only beside another, as it is.",
            advice="Pass two ensembles; or two spectra, without region= and bandlimit=.",
        )
    ax, power = style.current(ax), spectra[1]
    lines = [
        _draw(ax, side, {"color": colour, "linestyle": dashes, "label": label}, kwargs)
        for side, (label, colour), dashes in zip(
            spectra, style.SIDES.items(), ("-", "--"), strict=True
        )
    ]
    blurred, last = int(power.coords.get("bandlimit", 1)), float(power["degree"].max())
    first_shown = max(blurred / 4, 1)
    if blurred > 1:
        ax.axvspan(first_shown, blurred, color="0.93", linewidth=0, zorder=0)
    ax.set(xscale="log", yscale="log", xlim=(first_shown, max(last, 2)), xlabel="degree")
    ax.set_ylabel(style.wrapped(style.label_of(power).replace(")^2", ")²")))
    above = ax.secondary_xaxis("top", functions=(_wavelength, _wavelength))
    above.set_xlabel("wavelength [km]")
    ticker = style.matplotlib("ticker")
    for axis in (ax.xaxis, above.xaxis):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if last < 50 * blurred else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    band = {"title": "mean and 10–90% of maps", "title_fontsize": "small", "loc": "lower left"}
    style.legend(ax, lines, list(style.SIDES), **band)
    return lines
