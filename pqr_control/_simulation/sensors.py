"""The sensors of the plant that is simulated."""

from dataclasses import replace

from .._estimation.sensors import Sensors
from .._problem.outputs import depends_on_inputs, has_own_outputs, in_rows, plant_outputs, sizes_with_all_inputs
from .._problem.plant import Plant
from .._problem.scales import signal_scales
from .._runtime.notices import silenced
from .._solvers.solution import LQRSolution


def true_sensors(believed: Sensors | None, plant: Plant, linear: LQRSolution) -> Sensors | None:
    """An observer's sensors, in which those that it names as outputs of its plant are this plant's, if it has them.

    So an accelerometer on a heavier plant reads that plant's acceleration, as it would in an interconnection.
    """
    if believed is None or not any(believed.plant_outputs):
        return believed
    system, problem = plant.as_nlsys(), believed.problem
    own = system.output_labels if has_own_outputs(system) else []
    named = {row: label for row, label in enumerate(believed.plant_outputs) if label is not None and label in own}
    if not named:
        return believed
    scales = signal_scales(problem, linear)
    with silenced():  # The design has warned of any output that depends on time.
        outputs = plant_outputs(system, list(named.values()), problem, scales)
    formula = in_rows(list(named), outputs, believed.formula, sizes_with_all_inputs(problem, scales))
    return replace(believed, formula=formula, feedthrough=depends_on_inputs(formula, problem, scales, problem.controls))
