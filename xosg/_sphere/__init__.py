"""Geometry on the sphere, and Slepian functions, on bare arrays."""
