"""The comment at the top of a controller's C, which says how to call it."""

from collections.abc import Iterator, Sequence
from urllib.parse import quote

from .._controllers.controller import Controller, design_of, notes_around_law
from .._laws.guarded import GuardedLaw


def heading(
    ctrl: Controller, name: str, has_law: bool, has_step: bool, sample_time: float | None, nremainders: int
) -> str:
    design = design_of(ctrl)
    law = " ".join(
        [*design.law.adjectives, f"feedback of degree {ctrl.degree}" if design.core.has_degree else "feedback"]
    )
    kind = _inert(", ".join([law, *notes_around_law(design, ctrl.output_labels)]))
    inputs = "x" if has_law else "y"
    states = ctrl.state_labels + [f"what rounding left out of {label}" for label in ctrl.state_labels[:nremainders]]
    usage = _usage(ctrl, name, inputs, len(states) if has_step else None, sample_time)
    lines = [f"{name}: {kind}, written by pqr_control.", "", *usage, ""]
    if has_law:
        lines += _listed("x", ctrl.input_labels + ctrl.state_labels)
    else:
        lines += _listed("y", ctrl.input_labels)
    lines += _listed("u", ctrl.output_labels)
    if has_step:
        lines += _listed("state", states)
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"


def _usage(ctrl: Controller, name: str, inputs: str, nstates: int | None, sample_time: float | None) -> Iterator[str]:
    """The lines that say how to call it. `nstates` is None if there is no step function."""
    design, has_step = design_of(ctrl), nstates is not None
    problem = design.problem
    if problem.origin.is_shifted and not design.is_absolute:
        yield f"{inputs} and u are deviations from the operating point:"
        yield from (f"  xeq = {ctrl.xeq.tolist()}", f"  ueq = {ctrl.ueq.tolist()}")
    else:
        yield f"{inputs} and u are the plant's own signals, not deviations."
    if problem.m < problem.model.ninputs:
        yield "Keep the plant's other inputs at their operating values."

    period, called = sample_time or problem.dt, f"{name}_step" if has_step else "it"
    if period:
        every = "" if period is True else f", every {float(period)}"
        yield f"Call {called} once a sample{every}."
    elif isinstance(guard := design.law, GuardedLaw) and guard.may_raise_gain:
        yield f"Far out, the guard raises the gain up to {guard.max_gain:g} times, which needs fast sampling."
        yield "Export with sample_time= for a gain that suits the rate at which it is called."
    if period and not problem.model.dt:
        yield "Hold u until the next call."
    if has_step and ctrl.nstates:
        yield f"Keep state, which has {name}_nstates = {nstates} entries, between calls. It starts as zeros."
    elif ctrl.nstates:
        update = "their next values" if problem.is_discrete else "their time derivatives"
        noun = problem.controller_states.noun if ctrl.nstates == problem.controller_states.size else "states"
        yield f"The last {ctrl.nstates} of x are {noun} that you keep; {name}_update gives {update}."
    yield from design.block.c_notes(name)
    fault = f"{inputs} is not finite, or the law overflows" if design.block.reads_state else "the law overflows"
    yield f"If {fault}, u is its operating value: {design.block.command_offset.tolist()}."
    if design.core.may_fail:
        yield "Where the law has no gain, u takes that value too."
    yield "Do not compile with -ffast-math or -ffinite-math-only, which remove the tests for NaN."


def _listed(array: str, labels: Sequence[str]) -> list[str]:
    return [f"{array}[{i}]: {_inert(label)}" for i, label in enumerate(labels)]


def _inert(label: str) -> str:
    """Percent-encode whatever could end a comment, open one, splice a line or form a trigraph."""
    return "".join(
        c if c.isalnum() or c in " _[](){}<>+-=,:;'^" else quote(c, safe="", errors="replace") for c in label
    )
