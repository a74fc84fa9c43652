"""Running steps over the tiles of a grid, at once or as a dask graph. It knows no method of analysis."""
