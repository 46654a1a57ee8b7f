"""The paper's two bases of a null space, on the host in float64."""

from __future__ import annotations

import numpy as np

from .reduction import independent_columns


def helmert_basis(size: int) -> np.ndarray:
    row, column = np.arange(size)[:, None], np.arange(1.0, size)
    return ((row < column) - column * (row == column)) / np.sqrt(column * (column + 1))


def svd_basis(matrix: np.ndarray, rank: int) -> np.ndarray:
    """The last K - J right singular vectors, after dropping the redundant rows.

    Rows are rescaled only if their sizes differ enough to cost accuracy, because that
    can change which of the many valid bases the SVD returns.
    """
    if rank == 0:
        return np.eye(matrix.shape[1])
    matrix = matrix[matrix.any(1)]
    unit = matrix / np.abs(matrix).max(1, keepdims=True)
    if len(matrix) > rank:
        left = np.linalg.svd(unit, full_matrices=False)[0][:, :rank]
        earliest = len(left) - 1 - independent_columns(left.T[:, ::-1], tie=1e-4)[::-1]
        matrix, unit = matrix[earliest], unit[earliest]
    sizes = np.abs(matrix).max(1)
    return np.linalg.svd(unit if sizes.max() > 1e3 * sizes.min() else matrix)[2][rank:].T
