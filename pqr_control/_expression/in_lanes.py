"""The back end for large batches: a program for the register machine of c/machine.c, if the install could build that.

NumPy passes over the whole batch for each operation. The machine takes a few columns through the whole program while
they are in the cache, and shares the columns among the cores.
"""

import array as packed
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array, chunks
from .._algebra.kernels import kernels
from .._runtime.threads import for_each
from .evaluation import evaluate
from .function import Function
from .routine import Routine
from .scalar_steps import ScalarStep, ScalarSteps

# About this many scalar operations make one task for a thread.
_OPERATIONS_PER_TASK = 2_000_000
# The machine makes this many operations in the time in which NumPy touches one entry.
_OPERATIONS_PER_ENTRY = 10
_NO_REGISTER = -1

Instruction = tuple[int, int, int, int, int]  # the operation, the result's register, and a, b and c


def _load() -> Any:
    try:
        return import_module("._machine", __package__) if kernels() == "compiled" else None
    except ImportError:
        return None


_machine = _load()
HAS_MACHINE = _machine is not None
_CODES = {name: code for code, name in enumerate(_machine.OPERATIONS.split() if HAS_MACHINE else [])}


@dataclass(frozen=True)
class Program:
    """A function, which is applied to each column of a batch in one or more passes.

    Its first `ncarried` arguments are carried: each pass replaces them with the first entries of the result. The rest
    of the result is recorded for each pass. Any other argument is fixed, or has its own value for each pass.
    """

    tables: tuple[Array, Array, Array, Array]  # instructions, lists of registers, numbers, and the first registers
    entries: tuple[int, int, int]
    sizes: list[int]
    carried_size: int
    recorded_size: int
    cost: int  # about the number of scalar operations in a pass

    @classmethod
    def of(cls, function: Function, ncarried: int = 0, varying: Iterable[int] = ()) -> "Program":
        """`varying` numbers the arguments with a value for each pass. Raises `UnsupportedOperationError`."""
        return _Assembler().program(function, ncarried, set(varying))

    def __call__(self, arguments: Sequence[Array], width: int, passes: int = 1, lead: int = 0) -> tuple[Array, Array]:
        """The carried rows after the last pass, and the records, of shape (rows, lead + passes, width).

        The first `lead` places of the records are left for the caller to fill, which spares it a copy of them all.
        An argument has the shape (rows, passes, width), (rows, width) or (width,). Its last axis may have length 1.
        """
        arrays = [np.require(argument, float, "A") for argument in arguments]
        for array, size in zip(arrays, self.sizes, strict=True):
            rows_fit = array.shape[:-1] in [(size, passes), (size,)] or (size == 1 and array.ndim <= 1)
            if not rows_fit or array.shape[-1] not in (1, width):
                raise ValueError("the arguments of a program do not fit it")
        carried, records = np.empty((self.carried_size, width)), np.empty((self.recorded_size, lead + passes, width))
        buffers = *arrays, carried, records[:, lead:]

        def run(columns: slice) -> None:
            _machine.run(*self.tables, self.entries, buffers, passes, columns.start, columns.stop)

        blocks_per_task = 1 + _OPERATIONS_PER_TASK // (self.cost * passes * _machine.LANES)
        work = self.cost * passes * width / _OPERATIONS_PER_ENTRY
        for_each(run, chunks(width, blocks_per_task * _machine.LANES), work)
        return carried, records


class _Assembled(NamedTuple):
    """The instructions of a function, with the registers of its arguments' entries and of its result's."""

    instructions: list[Instruction]
    arguments: list[int]  # `_NO_REGISTER` for an entry that is never read
    results: list[int]
    cost: int


class _Subroutine(NamedTuple):
    entry: int
    body: _Assembled


class _Assembler:
    """Gives each scalar a register. A routine has registers of its own, so a call saves none."""

    def __init__(self) -> None:
        self._instructions: list[Instruction] = []
        self._lists: list[int] = []
        self._numbers = packed.array("d")  # weights and tables
        self._initial = [0.0]  # the value with which each register starts. The first stands for an unused operand.
        self._constants: dict[str, int] = {}
        self._subroutines: dict[Routine, _Subroutine] = {}

    def program(self, function: Function, ncarried: int, varying: set[int]) -> Program:
        carried_size, count = sum(function.sizes[:ncarried]), len(function.sizes)
        body = self._body(function, carried_size)
        rows = [(array, row) for array, size in enumerate(function.sizes) for row in range(size)]
        loads = [_instruction("load", to, *row) for to, row in zip(body.arguments, rows) if to != _NO_REGISTER]
        records = [_instruction("store", 0, count + 1, *each) for each in enumerate(body.results[carried_size:])]

        before = self._append([load for load in loads if load[2] not in varying])
        in_pass = [load for load in loads if load[2] in varying] + body.instructions + records
        each_pass = self._append(in_pass + _copies(body.arguments[:carried_size], body.results))
        after = self._append(
            [_instruction("store", 0, count, *each) for each in enumerate(body.arguments[:carried_size])]
        )

        instructions, lists = np.array(self._instructions, np.int32), np.array(self._lists, np.int32)
        tables = instructions, lists, np.frombuffer(self._numbers), np.array(self._initial, float)
        cost = body.cost + len(loads) + function.size
        return Program(
            tables, (before, each_pass, after), function.sizes, carried_size, function.size - carried_size, cost
        )

    def _subroutine(self, routine: Routine) -> _Subroutine:
        if routine not in self._subroutines:
            ncarried = routine.nrows if routine.is_loop else 0
            body = self._body(routine.function, ncarried, routine.stops_early)
            entry = self._append(body.instructions + _copies(body.arguments[:ncarried], body.results))
            results = body.arguments[:ncarried] if routine.is_loop else body.results
            self._subroutines[routine] = _Subroutine(entry, body._replace(results=results))
        return self._subroutines[routine]

    def _body(self, function: Function, ncarried: int, stops_early: bool = False) -> _Assembled:
        scalars = ScalarSteps()
        arguments = [scalars.variables(size) for size in function.sizes]
        results, variables = evaluate(function, scalars, *arguments), list(chain(*arguments))
        for row, variable in enumerate(variables[:ncarried]):
            if stops_early:  # A lane that has stopped keeps its values while the others go on.
                results[row] = scalars.apply("where", variables[0], variable, results[row])
            elif results[row] != variable and results[row] in variables[:ncarried]:
                results[row] = scalars.apply("copy", results[row])  # It must be read before it is overwritten.

        steps = scalars.steps
        last_uses = self._last_uses(steps, [*results, *variables[:ncarried]])
        registers, instructions, cost = self._allocate(steps, last_uses)
        of_variables = [registers.get(variable, _NO_REGISTER) for variable in variables]
        return _Assembled(instructions, of_variables, [registers[result] for result in results], cost)

    def _last_uses(self, steps: list[ScalarStep], kept: list[int]) -> dict[int, int]:
        """For each step that is needed at all, the last step that reads it."""
        last_uses = dict.fromkeys(kept, len(steps))
        for number in reversed(range(len(steps))):
            if number in last_uses:
                for operand in self._operands_read(steps[number]):
                    last_uses.setdefault(operand, number)
        return last_uses

    def _operands_read(self, step: ScalarStep) -> Sequence[int]:
        if step.operation != "call":
            return step.operands
        registers = self._subroutine(step.data).body.arguments
        return [operand for operand, register in zip(step.operands, registers) if register != _NO_REGISTER]

    def _allocate(
        self, steps: list[ScalarStep], last_uses: dict[int, int]
    ) -> tuple[dict[int, int], list[Instruction], int]:
        """The register of each step, the instructions, and their cost. A register is used again once it is free."""
        registers: dict[int, int] = {}
        instructions: list[Instruction] = []
        free: list[int] = []
        released: dict[int, list[int]] = {}  # by the step that reads them last
        cost = 0
        for number in sorted(last_uses):
            step = steps[number]
            operands = [registers.get(operand, _NO_REGISTER) for operand in step.operands]
            if step.operation == "constant":
                registers[number] = self._constant(step.data)
            elif step.operation == "variable":  # It must last through every pass.
                registers[number] = self._new_register()
            elif step.operation == "call":
                entry, body = self._subroutine(step.data)
                flag = body.arguments[0] if step.data.stops_early else _NO_REGISTER
                instructions += [
                    *_copies(body.arguments, operands),
                    _instruction("call", 0, entry, step.data.repeats, flag),
                ]
                cost += body.cost * step.data.repeats + len(operands)
            else:
                registers[number] = result = free.pop() if free else self._new_register()
                released.setdefault(last_uses[number], []).append(result)
                if step.operation == "result":
                    returned = self._subroutine(steps[step.operands[0]].data).body.results[step.data]
                    instructions.append(_instruction("copy", result, returned))
                else:
                    instructions.append(self._encode(step, result, operands))
                cost += len(operands)
            free += released.pop(number, [])
        return registers, instructions, cost

    def _encode(self, step: ScalarStep, result: int, operands: list[int]) -> Instruction:
        in_lists, in_numbers = len(self._lists), len(self._numbers)
        if step.operation in ("combination", "dot"):
            self._lists += operands
            self._numbers.extend(step.data or ())
            count = len(operands) // 2 if step.operation == "dot" else len(operands)
            return _instruction(step.operation, result, in_lists, count, in_numbers)
        if step.operation in ("interval", "lookup"):
            self._numbers.frombytes(step.data.tobytes())
            return _instruction(step.operation, result, operands[0], len(step.data), in_numbers)
        return _instruction(step.operation, result, *operands)

    def _constant(self, value: float) -> int:
        key = float(value).hex()
        if key not in self._constants:
            self._constants[key] = self._new_register(value)
        return self._constants[key]

    def _new_register(self, value: float = 0.0) -> int:
        self._initial.append(value)
        return len(self._initial) - 1

    def _append(self, instructions: list[Instruction]) -> int:
        """Add a part to the program, and return the number of its first instruction."""
        entry = len(self._instructions)
        self._instructions += [*instructions, _instruction("end", 0)]
        return entry


def _instruction(operation: str, result: int, a: int = 0, b: int = 0, c: int = 0) -> Instruction:
    return _CODES[operation], result, a, b, c


def _copies(targets: Sequence[int], sources: Sequence[int]) -> list[Instruction]:
    pairs = zip(targets, sources)
    return [_instruction("copy", target, source) for target, source in pairs if target not in (_NO_REGISTER, source)]
