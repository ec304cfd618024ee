"""Grids, times, units and CF attributes."""
