"""The user-facing layer: checks, choice of path, messages and progress."""
