"""What a state has learnt: its eigenvalues, Tukey parameters and VAR matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xosg import _options as options
from xosg._plots import maps, results, style
from xosg.errors import InputError

_MOST_NAMED_FIELDS = 16


def eigenvalues(basis: xr.DataArray | xr.Dataset, *, ax: Any = None, **kwargs: Any) -> Any:
    """Draw each function's share of energy inside the region (the paper's Figure 2b).

    A dashed line marks the Shannon number. Call it again to add another band limit.

    Parameters
    ----------
    basis : DataArray or Dataset
        A Slepian basis, or anything else with its `eigenvalue`, such as a state.
    ax : matplotlib axes, optional
        By default the current ones.
    **kwargs
        For `plot`.

    Returns
    -------
    matplotlib.lines.Line2D

    Examples
    --------
    >>> ds = xosg.tutorial.synthetic_ensemble(1, spacing=2)
    >>> xosg.plot.eigenvalues(ds.slepian.basis("ARP", bandlimit=40)).get_label()
    'band limit 40, Shannon number 10.7'
    """
    if "eigenvalue" not in getattr(basis, "coords", ()):
        raise InputError(
            f"This {type(basis).__name__} has no coordinate 'eigenvalue'.",
            advice="Pass a Slepian basis, from .slepian.basis() or a region's state.basis. "
            "Patterns of your own have none.",
        )
    values, ax = results.only(basis["eigenvalue"], "mode"), style.current(ax)
    attrs = (basis.get("basis", basis) if isinstance(basis, xr.Dataset) else basis).attrs
    texts = {"bandlimit": "band limit {}", "shannon_number": "Shannon number {:.1f}"}
    label = ", ".join(text.format(attrs[key]) for key, text in texts.items() if key in attrs)
    look = style.series(len(ax.get_legend_handles_labels()[0]))
    look |= {"marker": "." if values.size < 80 else "", "label": style.literal(label)}
    line = style.line(ax, values["mode"].values, values.values, look, kwargs)
    if attrs.get("shannon_number", np.inf) <= values["mode"].values.max() + 1:
        guide = style.GUIDE | {"color": line.get_color()}
        ax.plot([attrs["shannon_number"]] * 2, [0, 1], **guide)
    ax.set(xlabel="mode", ylabel="eigenvalue λ", ylim=(-0.03, 1.03))
    style.whole_ticks(ax.xaxis)
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        style.legend_on_top(ax, handles, labels, columns=1)
    ax.set_yticks(np.linspace(0, 1, 6))
    return line


def tukey(
    parameters: xr.Dataset,
    *,
    name: str = "h",
    field: str | Sequence[str] | None = None,
    ax: Any = None,
    **kwargs: Any,
) -> list[Any]:
    """Draw a parameter of the Tukey transform for each mode (the paper's Figure 4).

    Parameters
    ----------
    parameters : Dataset
        From `state.osg.parameters()`.
    name : {"h", "omega", "g"}
        The tail weight, the scale or the skew.
    field : str or list of str, optional
        By default all, up to seven.
    ax, **kwargs
        As for `eigenvalues`.

    Returns
    -------
    list of matplotlib.lines.Line2D
        One a field.

    Examples
    --------
    >>> state = xosg.tutorial.synthetic_ensemble(100, spacing=3).osg.fit("ARP")
    >>> len(xosg.plot.tukey(state.osg.parameters(), name="omega"))
    2
    """
    options.choice("name", name, ("h", "omega", "g"))
    array = results.some_fields(results.variable(parameters, name, ".osg.parameters()"), field)
    array, ax = results.only(array, "field", "mode"), style.current(ax)
    # The scale alone has units: its field's.
    units = [style.units_of(row) if name == "omega" else "" for row in array]
    shared = units[0] if len(set(units)) == 1 else ""
    names = zip(results.fields_of(array), units, strict=True)
    labels = [style.with_units(text, "" if shared else own) for text, own in names]
    looks = [style.series(i) | {"linestyle": "", "markersize": 3.5} for i in range(len(array))]
    lines = [
        style.line(ax, array["mode"].values, row, look | {"label": label}, kwargs)
        for row, look, label in zip(array.values, looks, labels, strict=True)
    ]
    if name == "omega" and len(set(units)) > 1 and (array > 0).any():
        ax.set_yscale("log", nonpositive="mask")
        style.plain_log_ticks(ax.yaxis)
    ax.set(xlabel="mode", ylabel=style.with_units(style.name_of(array), shared))
    style.whole_ticks(ax.xaxis)
    style.legend_on_top(ax, lines, labels)
    return lines


def _at_lag(matrix: xr.DataArray, lag: int | None) -> xr.DataArray:
    if lag is None and "lag" not in matrix.coords:
        return matrix
    lags = results.along(matrix, "lag")["lag"].values.tolist()
    if not lags or lag not in (None, *lags):
        raise InputError(
            f"The matrix has the lags {lags}; got lag={lag!r}.", advice="Choose one that it has."
        )
    return results.along(matrix, "lag").isel(lag=0 if lag is None else lags.index(lag))


def _mark_blocks(axis: Any, rule: Any, fields: xr.DataArray, modes: int) -> None:
    """Name each field's block of modes along one axis, and rule between them."""
    names, every = fields.values, -(-fields.size // _MOST_NAMED_FIELDS)
    if len(names) == 1:
        style.whole_ticks(axis)
        return
    middles = (np.arange(len(names)) + 0.5) * modes - 0.5
    axis.set_ticks(middles[::every], [style.literal(name) for name in names[::every]])
    axis.set_tick_params(length=0)
    for block in range(1, len(names)):
        rule(block * modes - 0.5, color="0.2", linewidth=0.6 / every)


def _root_ticks(bar: Any) -> None:
    """Near-even steps of the root, rounded inwards to one digit."""
    ticks = np.array([0.1, 0.45, 1]) * max(abs(bar.vmin), abs(bar.vmax))
    unit = 10 ** np.floor(np.log10(ticks))
    ticks = np.floor(ticks / unit + 1e-9) * unit
    shown = [x for x in (*-ticks[::-1], 0, *ticks) if bar.vmin <= x <= bar.vmax]
    bar.set_ticks(shown, labels=[f"{x:g}".replace("-", "−") for x in shown])


def var_matrix(
    matrix: xr.DataArray,
    *,
    lag: int | None = None,
    add_colorbar: bool = True,
    ax: Any = None,
    **kwargs: Any,
) -> Any:
    """Draw a matrix between modes, with its fields' blocks marked (the paper's Figure 5).

    Colour goes as sign(x)·√|x|, as in the paper, but the colour bar reads in x itself.

    Parameters
    ----------
    matrix : DataArray
        `phi` or `innovation_covariance` from `.osg.parameters`, or `partial_autocorrelation` from
        `.osg.choose_order`.
    lag : int, optional
        By default the first. All the lags of `matrix` share one scale.
    add_colorbar, ax
        As for `field_map`.
    **kwargs
        For `imshow`. Give `vmin` and `vmax` to put several matrices on one scale.

    Returns
    -------
    matplotlib.image.AxesImage

    Examples
    --------
    >>> state = xosg.tutorial.synthetic_ensemble(100, spacing=3).osg.fit("ARP", modes=5)
    >>> xosg.plot.var_matrix(state.osg.parameters().phi, lag=2).get_array().shape
    (10, 10)
    """
    every_lag = results.array(matrix, "state.osg.parameters().phi")
    matrix = _at_lag(every_lag, lag)
    matrix, ax = results.only(matrix, "field", "mode", "field_in", "mode_in"), style.current(ax)
    values, lagged = matrix.values.reshape(matrix[..., 0, 0].size, -1), "lag" in matrix.coords
    reach = float(np.nanmax(np.abs(every_lag.values), initial=0)) or 1
    look = {
        "cmap": style.DIVERGING,
        "interpolation": "nearest" if len(values) < 300 else "antialiased",
    }
    if "norm" not in kwargs:
        roots = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
        high = kwargs.pop("vmax", reach)
        look["norm"] = style.matplotlib("colors").FuncNorm(roots, kwargs.pop("vmin", -high), high)
    image = ax.imshow(values, **look | kwargs)
    for axis, rule, end in ((ax.yaxis, ax.axhline, ""), (ax.xaxis, ax.axvline, "_in")):
        fields, modes = matrix[f"field{end}"], matrix.sizes[f"mode{end}"]
        _mark_blocks(axis, rule, fields, modes)
        text = (
            f"mode of {fields.item()}"
            if fields.size == 1
            else f"{modes} mode{'s' * (modes > 1)} per field"
        )
        axis.set_label_text(style.literal(text + ", earlier" * (lagged and bool(end))))
    if sum(len(str(name)) for name in matrix["field_in"].values) > 24:
        ax.tick_params(axis="x", labelrotation=90)
    ax.set_title(f"lag {matrix['lag'].item()}" if lagged else "")
    if add_colorbar:
        label, extend = style.literal(style.name_of(matrix)), maps.overflow(image, values)
        bar = style.colour_bar(ax, image, label, extend=extend)
        if "norm" not in kwargs:
            _root_ticks(bar)
    return image
