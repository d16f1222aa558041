"""Which data a target is kriged from, when the user says so."""

import numpy as np
from scipy.spatial import KDTree

from jaxkrige._data import Neighbors

_CANDIDATES = 8  # Sites that one round of a sector search looks at, for each site wanted.
_POOL = 2  # Candidates that a run of close sites shares, for each site wanted.
_LONGEST_RUN, _FEWEST_IN_COMPANY = 32, 128
_THINNING = 4  # From one round to the next.


class Search:
    """Runs a `Neighbors` over `points`, `(n, d)`."""

    def __init__(self, points: np.ndarray, rule: Neighbors) -> None:
        self.rule, self.metric = rule, rule._metric(points.shape[1])
        self.points = points @ self.metric.T
        self.width = rule.count if rule.sectors > 1 else min(rule.count, len(points))
        rows = np.arange(len(points))
        self._rounds = [(rows, KDTree(self.points, balanced_tree=False))]
        random = np.random.default_rng(0)
        while rule.sectors > 1 and len(rows) > _CANDIDATES * rule.count:
            rows = random.choice(rows, len(rows) // _THINNING, replace=False)
            self._rounds.append((rows, KDTree(self.points[rows], balanced_tree=False)))

    def rows(self, sites: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """The rows of each site's neighbours, `(m, width)`, in descending order and padded with -1.

        `without` names one row for each site that it may not use.
        """
        sites = sites @ self.metric.T
        barred = np.full((len(sites), 1), -1) if without is None else without[:, None]
        if self.rule.sectors > 1:
            found = self._by_sector(sites, barred)
        elif without is None:
            found, unsure = self._in_company(sites)
            found[unsure] = self._nearest(0, sites[unsure], self.width)
        else:
            found = self._nearest(0, sites, self.width + 1)
            last = np.argsort(found == barred, axis=1, kind="stable")
            found = np.take_along_axis(found, last[:, :-1], axis=1)
        return -np.sort(-found, axis=1)

    def _in_company(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The neighbours of sites that follow each other closely, and where those are unsure.

        A run of such sites, as along a grid's row, asks the tree once for a pool of candidates.
        A site's nearest in the pool are sure if none could lie outside it, and none is tied.
        """
        tree, width, pool = self._rounds[0][1], self.width, _POOL * self.width + 1
        found, unsure = np.empty((len(sites), width), int), np.ones(len(sites), bool)
        if len(sites) < _FEWEST_IN_COMPANY or pool > tree.n or (run := self._run(sites)) < 4:
            return found, unsure
        count = len(sites) // run * run
        runs = sites[:count].reshape(-1, run, sites.shape[1])
        centres = (runs[:, 0] + runs[:, -1]) / 2
        reaches, candidates = tree.query(centres, pool)
        pairs = zip(np.moveaxis(runs, 2, 0), self.points.T)
        squares = sum((own[..., None] - axis[candidates][:, None]) ** 2 for own, axis in pairs)
        last, following = np.moveaxis(np.sort(squares)[..., width - 1 : width + 1], 2, 0)
        room = reaches[:, -1:] - np.linalg.norm(runs - centres[:, None], axis=2)
        limit = np.minimum(np.minimum(room, self.rule.radius), np.sqrt(following))
        sure = np.sqrt(last) < limit * (1 - 1e-9)
        chosen = squares <= np.where(sure, last, -1)[..., None]
        unsure[:count] = ~sure.ravel()
        places = np.flatnonzero(chosen).reshape(-1, width)
        owners = np.flatnonzero(sure)[:, None]
        found[~unsure] = candidates.ravel()[places + (owners // run - owners) * pool]
        return found, unsure

    def _run(self, sites: np.ndarray) -> int:
        """How many sites in a row usually lie well inside the pool around their middle."""
        reaches = self._rounds[0][1].query(sites[:: len(sites) // 8], [self.width])[0]
        if (reach := np.median(reaches)) > self.rule.radius:
            return 0
        step = np.median(np.linalg.norm(np.diff(sites[:_FEWEST_IN_COMPANY], axis=0), axis=1))
        spare = reach * (_POOL ** (1 / sites.shape[1]) - 1)
        return int(min(1 + 1.5 * spare / step, _LONGEST_RUN)) if step else _LONGEST_RUN

    def _nearest(self, round_: int, sites: np.ndarray, count: int) -> np.ndarray:
        rows, tree = self._rounds[round_]
        # The tree's bound is exclusive, and a site on the circle belongs inside it.
        found = tree.query(sites, count, distance_upper_bound=self.rule.radius * (1 + 1e-12))[1]
        found = found.reshape(len(sites), count)
        return np.where(found < len(rows), rows.take(found, mode="clip"), -1)

    def _by_sector(self, sites: np.ndarray, barred: np.ndarray) -> np.ndarray:
        sectors, share = self.rule.sectors, self.rule.count // self.rule.sectors
        found = np.full((len(sites), sectors, share), -1)
        open_ = np.arange(len(sites))
        for round_ in range(len(self._rounds)):
            near = self._nearest(round_, sites[open_], _CANDIDATES * self.rule.count)
            usable = (near >= 0) & (near != barred[open_])
            if round_:
                usable &= (near[..., None] != found[open_].reshape(len(open_), 1, -1)).all(axis=2)
            labels = np.where(usable, _sector(self.points[near] - sites[open_, None], sectors), -1)
            for sector in range(sectors):
                inside, taken = labels == sector, (found[open_, sector] >= 0).sum(axis=1)
                place = np.cumsum(inside, axis=1) + taken[:, None] - 1
                site, rank = np.nonzero(inside & (place < share))
                found[open_[site], sector, place[site, rank]] = near[site, rank]
            # A round that ran out of candidates has seen everything within the radius.
            open_ = open_[(found[open_] < 0).any(axis=(1, 2)) & (near[:, -1] >= 0)]
            if not len(open_):
                break
        return found.reshape(len(sites), -1)


def _sector(lags: np.ndarray, sectors: int) -> np.ndarray:
    if lags.shape[-1] == 1:
        return (lags[..., 0] < 0).astype(int)
    around = sectors // 2 if lags.shape[-1] == 3 else sectors
    turns = np.arctan2(-lags[..., 1], lags[..., 0]) / (2 * np.pi)
    below = lags[..., 2] < 0 if lags.shape[-1] == 3 else 0
    return np.floor(turns * around).astype(int) % around + around * below


def first_distinct(wishes: np.ndarray, none: int, count: int) -> np.ndarray:
    """The first `count` distinct entries of each row that are not `none`, padded with -1."""
    order = np.argsort(wishes, axis=1, kind="stable")
    repeated = np.diff(np.take_along_axis(wishes, order, axis=1), axis=1, prepend=-1) == 0
    wishes[np.nonzero(repeated)[0], order[repeated]] = none
    first = np.argsort(wishes == none, axis=1, kind="stable")[:, :count]
    rows = np.take_along_axis(wishes, first, axis=1)
    return np.where(rows == none, -1, rows)
