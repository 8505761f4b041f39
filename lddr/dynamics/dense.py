"""Linear solves for small matrices, where a call to LAPACK costs more than the arithmetic."""

from lddr.arrays import Floats
from lddr.compiled import lean_kernel


@lean_kernel
def solve_in_place(matrix: Floats, right: Floats) -> None:
    """right ← matrix⁻¹ right, by elimination with row swaps. `matrix` is used up; a singular one gives NaN."""
    size, width = right.shape
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        if pivot != k:
            for j in range(size):
                matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
            for j in range(width):
                right[k, j], right[pivot, j] = right[pivot, j], right[k, j]
        inverse = 1.0 / matrix[k, k]
        for j in range(k, size):
            matrix[k, j] *= inverse
        for j in range(width):
            right[k, j] *= inverse
        for i in range(size):
            factor = matrix[i, k]
            if i != k and factor != 0.0:
                for j in range(k, size):
                    matrix[i, j] -= factor * matrix[k, j]
                for j in range(width):
                    right[i, j] -= factor * right[k, j]
