"""Unconditional draws of a field."""
