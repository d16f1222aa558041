"""The steps that the verbs are lists of."""
