"""Estimating a variogram from data."""
