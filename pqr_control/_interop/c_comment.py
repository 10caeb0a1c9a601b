"""The comment at the top of a controller's C, which says how to call it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import quote

from .._blocks.design import Design
from .._controllers.controller import Controller, design_of, notes_around_law
from .._laws.guarded import GuardedLaw
from .._tracking.fallbacks import ROOM


class StateLayout(NamedTuple):
    """The numbers of entries in the state of a step function, in their order."""

    nstates: int  # the controller's own
    nremainders: int  # of compensated sums, for the first of those
    nremembered: int  # of a tracker's set-point

    @property
    def size(self) -> int:
        return self.nstates + self.nremainders + self.nremembered


def heading(ctrl: Controller, name: str, has_law: bool, layout: StateLayout | None, sample_time: float | None) -> str:
    """The comment. `layout` is None if there is no step function."""
    design = design_of(ctrl)
    law = " ".join(
        [*design.law.adjectives, f"feedback of degree {ctrl.degree}" if design.core.has_degree else "feedback"]
    )
    kind = _inert(", ".join([law, *notes_around_law(design, ctrl.output_labels)]))
    usage = _usage(ctrl, name, has_law, layout, sample_time)
    lines = [f"{name}: {kind}, written by pqr_control.", "", *usage, ""]
    if has_law:
        lines += _listed("x", ctrl.input_labels + ctrl.state_labels)
    else:
        lines += _listed("y", ctrl.input_labels)
    lines += _listed("u", ctrl.output_labels)
    if layout is not None:
        remainders = [f"the rounding error carried for {label}" for label in ctrl.state_labels[: layout.nremainders]]
        lines += _listed("state", ctrl.state_labels + remainders)
        if layout.nremembered and not design.block.reads_time:  # A clock's own note tells of its count of steps.
            lines.append(
                f"state[{layout.size - layout.nremembered}] to state[{layout.size - 1}]: the set-point, as solved"
            )
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"


def _usage(
    ctrl: Controller, name: str, has_law: bool, layout: StateLayout | None, sample_time: float | None
) -> Iterator[str]:
    """The lines that say how to call it."""
    design, has_step, inputs = design_of(ctrl), layout is not None, "x" if has_law else "y"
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
    if layout is not None and layout.size:
        yield f"Keep state, which has {name}_nstates = {layout.size} entries, between calls. For a bumpless start,"
        yield f"first call {name}_init(state, y) with the first inputs. Zeros start it from the operating point."
    elif ctrl.nstates:
        update = "their next values" if problem.is_discrete else "their time derivatives"
        noun = problem.controller_states.noun if ctrl.nstates == problem.controller_states.size else "states"
        yield f"The last {ctrl.nstates} of x are {noun} that you keep; {name}_update gives {update}."
    yield from design.block.c_notes(name)
    if design.law.tracking is not None:
        yield from _refusals(design, name, has_law, has_step)
    fault = (
        f"{'a reading' if design.block.nreferences else inputs} is not finite, or the law overflows"
        if design.block.reads_state
        else "the law overflows"
    )
    yield f"If {fault}, u is its operating value: {design.block.command_offset.tolist()}."
    if design.core.may_fail:
        yield "Where the law has no gain, u takes that value too."
    yield "Do not compile with -ffast-math or -ffinite-math-only, which remove the tests for NaN."


def _refusals(design: Design, name: str, has_law: bool, has_step: bool) -> Iterator[str]:
    """The lines that say what becomes of a set-point that is refused."""
    without_memory = [name] * has_law + [f"{name}_update"] * (has_law and design.block.nstates > 0)
    without_memory += [f"{name}_init"] * has_step
    yield "In place of a set-point whose status is not 0:"
    if has_step:
        yield f"  {name}_step keeps the last that it followed;"
    yield f"  in {' and '.join(without_memory)} it is the nearest that can be followed, with a {ROOM:.0%} margin,"
    yield "  or the design's own if r is not finite. That search takes many times as long as an ordinary call."
    if design.law.tracking is not None and design.law.tracking.moves:
        yield "  Only the constant part of r is then kept: a ramp stops, and a sinusoid rests at its mean."


def _listed(array: str, labels: Sequence[str]) -> list[str]:
    return [f"{array}[{i}]: {_inert(label)}" for i, label in enumerate(labels)]


def _inert(label: str) -> str:
    """Percent-encode whatever could end a comment, open one, splice a line or form a trigraph."""
    return "".join(
        c if c.isalnum() or c in " _[](){}<>+-=,:;'^" else quote(c, safe="", errors="replace") for c in label
    )
