"""Whether a function is a matrix times its argument, plus a constant."""

from .function import Function

_LINEAR = frozenset(["variable", "constant", "take", "concatenate", "linear", "sum", "add", "subtract", "negative"])


def is_affine(function: Function) -> bool:
    """Whether its steps show that. A function whose nonlinear steps cancel is not recognised."""
    for step in function.steps:
        is_constant = [function.steps[operand].operation == "constant" for operand in step.operands]
        is_scaling = (step.operation == "multiply" and any(is_constant)) or (
            step.operation == "divide" and is_constant[1]
        )
        if step.operation not in _LINEAR and not is_scaling:
            return False
    return True
