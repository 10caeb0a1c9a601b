"""Whether a continuous design survives the sampling that its C is written for."""

import numpy as np
import scipy.linalg

from .._laws.design import Design
from .._problem.plant import dynamics_of
from .._runtime.notices import warn


@np.errstate(all="ignore")
def warn_if_unstable_when_held(design: Design, sample_time: float) -> None:
    """At the operating point, on the model. An observer's error has poles of its own, which are stable."""
    problem = design.problem
    if problem.is_discrete or design.linear.is_low_rank or dynamics_of(problem.model).has_constraints:
        return
    data, sizes = problem.seen_data([""] * problem.size), design.linear.amplitudes[problem.seen]
    A, B, K = data.A * sizes / sizes[:, None], data.B / sizes[:, None], design.linear.K[:, problem.seen] * sizes

    # The input and the integrators' rates are both fixed at the sample.
    is_plant = (np.arange(len(A)) < len(problem.kept))[:, None]
    moving, held = A * is_plant, A * ~is_plant - B @ K
    flow = scipy.linalg.expm(np.block([[moving, held], [np.zeros((len(A), 2 * len(A)))]]) * sample_time)
    step = flow[: len(A), : len(A)] + flow[: len(A), len(A) :]
    if not np.isfinite(step).all() or np.abs(np.linalg.eigvals(step)).max() > 1 + 1e-12:
        warn(
            f"held for sample_time={sample_time:g}, this controller makes the loop unstable at its operating point. "
            "Sample faster, or design for the hold with pqr(…, sample_time=)."
        )
