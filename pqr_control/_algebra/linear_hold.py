"""A linear system over one step with its input held."""

import numpy as np
import scipy.linalg

from .._runtime.notices import silenced
from .arrays import Array


@np.errstate(all="ignore")
def zoh_matrices(generators: Array) -> Array:
    """[Φ Γ] in x⁺ = Φx + Γu, from [A B] times the length of the step. Any leading axis is over steps.

    They are the top rows of the exponential of [A B; 0 0]. Balancing keeps that accurate in any units.
    """
    n, order = generators.shape[-2:]
    square = np.zeros((*generators.shape[:-2], order, order))
    square[..., :n, :] = np.nan_to_num(generators, posinf=0, neginf=0)
    with silenced():
        typical = np.abs(square).reshape(-1, order, order).mean(axis=0)
        _, (state_scales, _) = scipy.linalg.matrix_balance(typical[:n, :n], permute=False, separate=True)
        # Each input gets the size at which it moves some state by that state's scale.
        effects = (typical[:n, n:] / state_scales[:, None]).max(axis=0)
        scales = np.append(state_scales, 1 / np.where(effects > 0, effects, 1))
        units = scales[:, None] / scales
        return (scipy.linalg.expm(square / units) * units)[..., :n, :]
