"""What a constraint's sums run over, which its matrix no longer says once they have weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..._base.types import SparseMatrix
from ..linalg import System


class Sums:
    """Compared and hashed by content, since it is a static part of a constraint.

    Attributes:
        pattern: for each row of A that is a weighted sum, ones on all its coefficients, those with
            weight 0 included. Other rows are empty. None if there is no weighted sum.
        parents: for a vector whose coefficients are each in one sum, the code of that sum.
    """

    def __init__(self, pattern: SparseMatrix | None, parents: np.ndarray | None = None) -> None:
        self.pattern = None if pattern is None else sp.csr_array(pattern).sorted_indices()
        self.parents = parents
        arrays = [parents]
        if self.pattern is not None:
            arrays += [self.pattern.indptr, self.pattern.indices]
        self._content = tuple(a if a is None else a.astype(np.int64).tobytes() for a in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sums) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


def stacked_sums(parts: Sequence[tuple[Sums | None, System]]) -> Sums | None:
    """The sums of several constraints at once."""
    patterns = [sums and sums.pattern for sums, _ in parts]
    if all(pattern is None for pattern in patterns):
        return None
    blocks = [
        sp.csr_array((system.num_rows, system.size)) if pattern is None else pattern
        for pattern, (_, system) in zip(patterns, parts, strict=True)
    ]
    return Sums(sp.vstack(blocks))
