"""The real ensembles, each on (member, time, lat, lon). Rain is `tp`, in mm a step."""

import xarray as xr
from measures import DIMS

_RENAMED = {"number": "member", "member_id": "member", "latitude": "lat", "longitude": "lon"}


def tidied(ds):
    ds = ds.rename({old: new for old, new in _RENAMED.items() if old in ds.dims})
    return ds.transpose(*DIMS).astype("float32")


def _rain(millimetres):
    return millimetres.drop_attrs(deep=False).assign_attrs(units="mm", long_name="precipitation")


def era5(folder):
    ds = xr.load_dataset(folder / "era5_members_point.nc").rename(air_temperature="t2m")
    return tidied(ds[["u10", "v10", "t2m"]].assign(tp=_rain(ds.precipitation_flux * 3 * 3600)))


def cfs(folder):
    return tidied(xr.load_dataset(folder / "cfs_europe_jul2001.nc"))


def system4(folder):
    return tidied(xr.load_dataset(folder / "system4_iberia_rain.nc"))


def korea(folder):
    """The file's rain is the total since the start, in metres."""
    ds = xr.load_dataset(folder / "seas5_korea_jan2017.nc")
    daily = 1000 * (ds.tp - ds.tp.shift(time=1, fill_value=0)).clip(0)
    return tidied(ds[["t2m"]].assign(tp=_rain(daily)))


def catalonia(folder):
    ds = xr.load_dataset(folder / "seas5_catalonia_mar2023.nc").squeeze(drop=True)
    ds = ds.swap_dims(forecast_period="valid_time").drop_vars("forecast_period")
    return tidied(ds.rename(valid_time="time"))


def bccaq(folder):
    return tidied(xr.load_dataset(folder / "bccaq_annual.nc"))
