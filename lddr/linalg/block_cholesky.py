"""A = L Lᵀ for a positive definite matrix of dense square blocks, few of which are not zero.

A matrix is an array (blocks, size, size) that holds its lower triangle, in the order of elimination, as `Ldl` lays it
out. The cost is linear in the number of block rows if their graph is nearly a tree, as a plant's is.
"""

from heapq import heapify, heappop, heappush

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse import csr_array

from lddr.arrays import Floats, Ints
from lddr.linalg.sparse_ldl import analyse, places

_JITTER = (1e-13, 1e-10, 1e-7)  # of the diagonal: what rounding may take from a pivot. The least that serves is added


class BlockPattern:
    def __init__(self, links: csr_array) -> None:
        self._ldl = ldl = analyse(links)
        self.order, self.position = ldl.order.astype(int), ldl.position.astype(int)
        self.starts, self.rows = ldl.starts.astype(int), ldl.rows.astype(int)
        self.count = len(self.rows)
        self.work = int((np.diff(self.starts) ** 2).sum())  # products of blocks in one factorisation
        self._pairs: dict[int, tuple[Ints, Ints, Ints]] = {}

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where these blocks lie. That of (row, column) is transposed if the row is eliminated first."""
        return places(self._ldl, rows, columns)

    def below(self, column: int) -> slice:
        return slice(self.starts[column] + 1, self.starts[column + 1])

    def pairs(self, column: int) -> tuple[Ints, Ints, Ints]:
        """Each pair (i ≥ k) of the blocks below a column's diagonal, and the place of the block that it fills."""
        if column not in self._pairs:
            rows = self.order[self.rows[self.below(column)]]
            i, k = np.tril_indices(len(rows))
            self._pairs[column] = i, k, self.places(rows[i], rows[k])
        return self._pairs[column]


class BlockCholesky:
    """`blocks` then holds L, with the inverse of each block of its diagonal in place of that block."""

    def __init__(self, pattern: BlockPattern, matrix: Floats) -> None:
        self.pattern, self.size = pattern, matrix.shape[1]
        diagonal = (pattern.starts[:-1, None], *np.diag_indices(self.size))
        for jitter in _JITTER:
            self.blocks = matrix.copy()
            self.blocks[diagonal] *= 1 + jitter
            if self._factor():
                self.log_determinant = -2 * float(np.log(self.blocks[diagonal]).sum())
                return
        raise np.linalg.LinAlgError("the matrix is not positive definite")

    def _factor(self) -> bool:
        pattern, blocks = self.pattern, self.blocks
        for column, pivot in enumerate(pattern.starts[:-1].tolist()):
            lower, failed = dpotrf(blocks[pivot], lower=True)
            if failed:
                return False
            blocks[pivot] = dtrtri(lower, lower=True)[0]
            if len(under := blocks[pattern.below(column)]):
                under[:] = under @ blocks[pivot].T
                for i, k, place in zip(*pattern.pairs(column), strict=True):
                    blocks[place] -= under[i] @ under[k].T
        return True

    def whiten(self, vectors: dict[int, Floats]) -> dict[int, Floats]:
        """L⁻¹ b, for b by block row (size, …). The answer is by position, and holds only the blocks that b reaches."""
        pattern = self.pattern
        found = {int(pattern.position[row]): vector for row, vector in vectors.items()}
        heapify(waiting := list(found))
        while waiting:
            column = heappop(waiting)
            below, found[column] = pattern.below(column), self.blocks[pattern.starts[column]] @ found[column]
            for row, block in zip(pattern.rows[below].tolist(), self.blocks[below], strict=True):
                if row not in found:
                    heappush(waiting, row)
                found[row] = found.get(row, 0.0) - block @ found[column]
        return found

    def solve(self, vectors: Floats) -> Floats:
        """A⁻¹ b, for b of shape (block rows, size)."""
        pattern, found = self.pattern, self.whiten(dict(enumerate(vectors)))
        solution = np.empty(vectors.shape)
        for column in range(len(vectors) - 1, -1, -1):
            below = pattern.below(column)
            known = solution[pattern.rows[below]].ravel() @ self.blocks[below].reshape(-1, self.size)
            solution[column] = (found[column] - known) @ self.blocks[pattern.starts[column]]
        return solution[pattern.position]

    def selected_inverse(self) -> Floats:
        """The blocks of Z = A⁻¹ that lie in the pattern, by Takahashi's recurrence.

        With s the rows below the diagonal in column j, and U = L[s, j] L[j, j]⁻¹:

            Z[s, j] = −Z[s, s] U        Z[j, j] = (L[j, j] L[j, j]ᵀ)⁻¹ − Uᵀ Z[s, j]
        """
        pattern, inverse = self.pattern, np.zeros(self.blocks.shape)
        for column in range(len(pattern.order) - 1, -1, -1):
            pivot, below = pattern.starts[column], pattern.below(column)
            inverse[pivot] = self.blocks[pivot].T @ self.blocks[pivot]
            if len(under := inverse[below]):
                unit = self.blocks[below] @ self.blocks[pivot]
                for i, k, place in zip(*pattern.pairs(column), strict=True):
                    under[i] -= inverse[place] @ unit[k]
                    if i != k:
                        under[k] -= inverse[place].T @ unit[i]
                inverse[pivot] -= unit.reshape(-1, self.size).T @ under.reshape(-1, self.size)
        return inverse
