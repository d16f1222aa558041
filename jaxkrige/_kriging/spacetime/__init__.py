"""Kriging records over time, whose points end with their time."""
