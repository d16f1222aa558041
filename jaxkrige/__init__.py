"""Kriging with no variogram to choose."""
