"""Which of a design's integrators act on the tracked outputs.

`pqr` takes ṡ = Cx, so for outputs h(x) the user can give only their Jacobian H. Integrating that holds the state on
a tangent of h, which leaves an offset under a load. So a tracker integrates h(x) − r wherever C has the rows of H.
"""

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array

# A row of C stands for an output if the sine of the angle between them is below this, since gradients get rounded.
_ALIGNED = 0.1


def split_integrands(C: Array, H: Array, scales: Array) -> tuple[Array, Array]:
    """The matrices of ṡ = C₀·e + T·(h(x) − r), with C₀ + TH near C. Angles are taken in the states' `scales`."""
    C_lengths, H_lengths = _lengths(C * scales), _lengths(H * scales)
    rows, gradients = C * scales / C_lengths, H * scales / H_lengths

    mixing = rows @ np.linalg.pinv(gradients)
    misfits = rows - mixing @ gradients

    # The projection on the integrators that are combinations of outputs: single rows, and exact sums of the others.
    is_aligned = np.linalg.norm(misfits, axis=1) <= _ALIGNED
    projection = np.diag(is_aligned.astype(float))
    if not is_aligned.all():
        sums = scipy.linalg.null_space(misfits[~is_aligned].T, 1e-6)
        projection[np.ix_(~is_aligned, ~is_aligned)] = sums @ sums.T
    return C_lengths * ((np.eye(len(C)) - projection) @ (C / C_lengths)), C_lengths * (
        projection @ mixing
    ) / H_lengths.T


def _lengths(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.where(lengths > 0, lengths, 1)
