"""A compiled count of the entries in a Cholesky factor, without storing it."""

from typing import Any

import numpy as np

from fvi.linalg.jit import kernel


@kernel
def factor_entries(starts: Any, columns: Any, most: float) -> int:
    """The entries of L for a symmetric pattern in CSR form. Counting ends beyond `most`.

    Row i of L holds the paths in the elimination tree that lead up from its entries in A.
    """
    size = len(starts) - 1
    parents, visitors, count = np.full(size, -1), np.arange(size), size
    for row in range(size):
        for node in columns[starts[row] : starts[row + 1]]:
            above = np.int64(node)
            while above < row and visitors[above] != row:
                visitors[above] = row
                count += 1
                if parents[above] < 0:
                    parents[above] = row
                above = parents[above]
        if count > most:
            break
    return count
