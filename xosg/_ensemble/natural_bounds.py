"""What a variable's name makes certain about its range."""

import numpy as np
from numpy import ndarray

from xosg._coords import units
from xosg._ensemble.layout import VariableSpec
from xosg._numerics.arrays import is_value

_NOT_NEGATIVE = {
    # CF standard names
    *(
        "precipitation_flux",
        "precipitation_amount",
        "rainfall_flux",
        "rainfall_amount",
        "rainfall_rate",
    ),
    *(
        "lwe_precipitation_rate",
        "lwe_thickness_of_precipitation_amount",
        "thickness_of_rainfall_amount",
    ),
    *("convective_precipitation_flux", "snowfall_flux", "lwe_thickness_of_snowfall_amount"),
    *(
        "lwe_thickness_of_convective_precipitation_amount",
        "lwe_thickness_of_stratiform_precipitation_amount",
    ),
    *("surface_snow_thickness", "surface_snow_amount", "lwe_thickness_of_surface_snow_amount"),
    *("wind_speed", "wind_speed_of_gust", "specific_humidity", "humidity_mixing_ratio"),
    # Air can be supersaturated, and ERA5's often is.
    "relative_humidity",
    *("surface_downwelling_shortwave_flux_in_air", "sea_surface_wave_significant_height"),
    *("atmosphere_mass_content_of_water_vapor", "sea_ice_thickness"),
    "lwe_thickness_of_atmosphere_mass_content_of_water_vapor",
    # Earlier standard names, which older ERA5 files have
    *("atmosphere_water_vapor_content", "lwe_thickness_of_atmosphere_water_vapor_content"),
    "lwe_thickness_of_atmosphere_water_vapour_content",
    # ERA5 short names
    *("tp", "cp", "lsp", "sf", "mtpr", "avg_tprate", "crr", "lsrr", "ssrd", "fdir", "tisr", "cape"),
    *("si10", "si100", "i10fg", "fg10", "tcwv", "tcw", "blh", "swh", "clwc", "ciwc"),
    *("10si", "10fg"),
    # CMIP short names
    *("pr", "prc", "prsn", "prw", "sfcWind", "sfcWindmax", "hurs", "huss", "rsds"),
}
_FRACTIONS = {
    *("cloud_area_fraction", "cloud_area_fraction_in_atmosphere_layer", "sea_ice_area_fraction"),
    *("surface_snow_area_fraction", "surface_albedo", "tcc", "lcc", "mcc", "hcc", "siconc"),
}
# One letter says what a variable is only together with its units.
_WITH_UNITS = {"q": "kg kg-1", "r": "%"}


def natural_bounds(quantity: VariableSpec) -> tuple[float | None, float | None]:
    name, own = quantity.attrs.get("standard_name", quantity.name), quantity.attrs.get("units")
    if name in _FRACTIONS:
        return 0.0, units.size_in(own, "1") and units.size_in("1", str(own))
    certain = name in _NOT_NEGATIVE or (
        name in _WITH_UNITS and units.size_in(own, _WITH_UNITS[name])
    )
    return (0.0, None) if certain else (None, None)


def breaks_bounds(sample: ndarray, low: float | None, high: float | None) -> bool:
    """Whether (time, member, field, point) is not what its name says, such as an anomaly of rain.

    Packing leaves dry maps a little below zero, which breaks nothing.
    """
    sample = np.where(is_value(sample), sample, np.nan)
    values = sample[~np.isnan(sample)]
    beyond = np.abs(values - np.clip(values, low, high))
    if not beyond.any():
        return False
    if (values > 0).any() and not beyond.all():
        far = beyond.sum() > 0.25 * np.abs(values).sum() and beyond.max() > 1e-3 * np.ptp(values)
        return bool(far)
    flat_maps = (
        sample.shape[-1] > 1 and not (np.fmax.reduce(sample, -1) > np.fmin.reduce(sample, -1)).any()
    )
    packing = beyond.max() < 1e-3 and (flat_maps or len(np.unique(beyond)) <= 3)
    return bool(beyond.max() > 1e-12 and not packing)
