"""What a variable's name makes certain about its range."""

from xosg._inputs.layout import Quantity
from xosg._labels import units
from xosg.errors import InputError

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


def _scale(quantity: Quantity, unit: str) -> float | None:
    """How many of the variable's units make this one, if they are alike."""
    try:
        return units.conversion(quantity.name, unit, quantity.attrs["units"])[0]
    except (InputError, KeyError):
        return None


def natural_bounds(quantity: Quantity) -> tuple[float | None, float | None]:
    name = quantity.attrs.get("standard_name", quantity.name)
    if name in _FRACTIONS:
        return 0.0, _scale(quantity, "1")
    certain = name in _NOT_NEGATIVE or (name in _WITH_UNITS and _scale(quantity, _WITH_UNITS[name]))
    return (0.0, None) if certain else (None, None)


def is_direction(quantity: Quantity) -> bool:
    name = quantity.attrs.get("standard_name", quantity.name)
    return name.endswith(("_from_direction", "_to_direction")) or name in ("wdir", "mwd")
