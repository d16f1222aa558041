"""Variogram models: frozen pytrees that map lag vectors to semivariances."""
