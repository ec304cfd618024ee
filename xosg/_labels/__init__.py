"""What arrays are labelled with: grids, regions, times, units and CF attributes."""
