"""Barry and Ver Hoef's claim, that 15 pieces predict better than a spherical, with many repeats.

The spherical's errors have a long tail, so the paper's 1,000 repeats can hardly tell. The fits use
Cressie's weights, and each error is that expected given the transect's data.
"""

import jax

from scripts.studies.barry_ver_hoef import TABLES, simulate
from scripts.studies.report import parse_repeats

if __name__ == "__main__":
    repeats = parse_repeats(__doc__, 10_000)
    with jax.enable_x64():
        for seed, title in list(enumerate(TABLES))[1:]:
            simulate(title, repeats, seed, claim_only=True)
