"""Grids, labels, headers, dates, coordinate systems and shapes, on their way in and out."""
