"""Reading and writing tables, rasters and models."""
