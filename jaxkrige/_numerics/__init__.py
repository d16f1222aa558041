"""Numerical tools that know nothing of geostatistics."""
