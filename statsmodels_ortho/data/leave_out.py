"""The workers and firms that stay connected when any one worker is removed."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..core.arrays import Array
from ..core.kernels import compiled


@compiled
def _cut_vertices(starts: Array, neighbours: Array, root: int) -> Array:
    """Flag the vertices, other than `root`, without which its component would fall apart.

    In a depth-first search, those have a child whose subtree reaches nothing found earlier.
    """
    size = len(starts) - 1
    found, lowest = np.zeros(size, np.int64), np.zeros(size, np.int64)
    path, cursor, out = np.empty(size, np.int64), starts[:-1].copy(), np.zeros(size, np.bool_)
    path[0], depth, count = root, 0, 1
    found[root] = lowest[root] = 1
    while True:
        here = path[depth]
        if cursor[here] < starts[here + 1]:
            other = neighbours[cursor[here]]
            cursor[here] += 1
            if found[other]:
                lowest[here] = min(lowest[here], found[other])
            else:
                depth, count = depth + 1, count + 1
                path[depth], found[other], lowest[other] = other, count, count
        elif depth:
            depth -= 1
            parent = path[depth]
            lowest[parent] = min(lowest[parent], lowest[here])
            out[parent] |= depth > 0 and lowest[here] >= found[parent]
        else:
            return out


def leave_out_set(worker: Array, firm: Array) -> Array:
    """Flag the rows of the largest such set, in which every worker has two rows or more.

    As in Kline, Saggio and Solvsten (2020), workers who hold the largest connected set together
    are removed, until there are none.
    """
    n_workers, n_firms = worker.max() + 1, firm.max() + 1
    counts = sparse.csr_array((np.ones(len(worker)), (worker, firm)), (n_workers, n_firms))
    sizes = np.bincount(worker)
    kept = sizes > 1
    while kept.any():
        active = sparse.diags_array(kept * 1.0) @ counts
        active.eliminate_zeros()
        graph = sparse.csr_matrix(sparse.bmat([[None, active], [active.T, None]]))
        sets = csgraph.connected_components(graph, directed=False)[1]
        rows = np.bincount(sets[:n_workers], sizes * kept, sets.max() + 1)
        # A lone firm's stayers may be many, but they tell nothing about firms.
        several = np.bincount(sets[n_workers:], minlength=len(rows)) > 1
        if not several.any():
            return np.zeros(len(worker), dtype=bool)
        inside = sets == (rows * several).argmax()
        root = n_workers + inside[n_workers:].argmax()
        starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        cut = _cut_vertices(starts, neighbours, root)[:n_workers]
        kept = inside[:n_workers] & ~cut
        if not cut.any():
            break
    return kept[worker]
