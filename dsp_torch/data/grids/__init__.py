"""Fields in NetCDF and xarray: coordinates, dates, land masks and edges that keep off land."""
