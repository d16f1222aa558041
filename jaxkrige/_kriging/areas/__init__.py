"""Means over polygons and large blocks, from weighted nodes."""
