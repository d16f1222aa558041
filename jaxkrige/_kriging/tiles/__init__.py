"""Global kriging on a grid through nested tiles: a plan made on the host, and one pure run."""
