"""Kriging from neighbourhoods, for data too many to solve as one system."""
