"""The mathematics, on bare arrays. Nothing here imports xarray."""
