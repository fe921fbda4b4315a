"""Dense factorizations in NumPy alone.

The NumPy and SciPy wheels each bring a BLAS thread pool, and alternating between the two can
cost more than the work. So factors are inverted once, and every solve is a matrix product.
"""

import numpy as np
from scipy import sparse

from ..errors import DataError
from ..utils.types import Array

_FILLED = 0.1  # from this share of non-zeros on, dense products are the quicker


def ill_conditioned() -> DataError:
    """The error for a matrix that cannot be factorized in double precision."""
    return DataError(
        "The model cannot be solved in double precision: predictors or rows are collinear, and "
        "the prior is too wide to tell them apart. Keep standardize=True, use a smaller prior "
        "scale, or drop the redundant predictors."
    )


def _invert_lower(lower: Array, out: Array) -> None:
    """Write the inverse of a lower-triangular matrix into `out`, by halving it."""
    size = len(lower)
    if size <= 40:
        # The transpose needs no pivoting, so rows of very different size keep their digits.
        out[:] = np.linalg.inv(lower.T).T
        return
    half = size // 2
    _invert_lower(lower[:half, :half], out[:half, :half])
    _invert_lower(lower[half:, half:], out[half:, half:])
    out[half:, :half] = -out[half:, half:] @ (lower[half:, :half] @ out[:half, :half])


def inverse_root(matrix: Array) -> tuple[Array, float]:
    """Lower-triangular U with UᵀU = A⁻¹, and log det A, for positive definite A. O(r³)."""
    try:
        lower = np.linalg.cholesky(matrix)
        # A pivot this far below its diagonal entry has fewer than three correct digits.
        sound = bool(np.all(np.diag(lower) ** 2 > 1e-13 * np.diag(matrix)))
    except np.linalg.LinAlgError:
        sound = False
    if not sound:
        raise ill_conditioned()
    inverse = np.zeros_like(lower)
    _invert_lower(lower, inverse)
    return inverse, 2 * float(np.log(np.diag(lower)).sum())


def symmetric_root(matrix: Array, least: float = 0.0) -> Array:
    """C with CCᵀ = A, for a positive semi-definite A that rounding may have spoilt.

    Eigenvalues are raised to `least`. Unlike a triangular root, it ignores the coordinates' order.
    """
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, least))) @ vectors.T


def scaled_root(covariance: Array, least: float = 0.0) -> Array:
    """As `symmetric_root`, but through the correlations, so that small sds keep their digits."""
    sds = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    correlations = covariance / np.maximum(np.outer(sds, sds), 1e-300)
    return sds[:, None] * symmetric_root(correlations, least)


def compact(matrix: sparse.csr_matrix) -> Array | sparse.csr_matrix:
    """The matrix in the form that is the quicker to multiply by."""
    return matrix.toarray() if matrix.nnz > _FILLED * np.prod(matrix.shape) else matrix


def as_dense(matrix: Array | sparse.spmatrix) -> Array:
    """The matrix as an array, whether or not it is sparse."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
