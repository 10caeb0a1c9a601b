"""A function as a few arrays, and back. docs/reference/formula-format.md describes them.

What is read is only ever numbers, and names that must be among our own. Each step is built again through `graph`.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.monomials import MAX_DEGREE
from .._algebra.terms import Group, Terms
from . import graph
from .elementwise import ELEMENTWISE
from .function import Function
from .graph import Expression
from .routine import Routine
from .steps import Step, rebuild

# How many operands each stored operation takes; None admits any number.
_OPERANDS: dict[str, int | None] = {name: operation.noperands for name, operation in ELEMENTWISE.items()}
_OPERANDS |= {"variable": 0, "constant": 0, "concatenate": None, "matmul": 2, "solve": 2}
_OPERANDS |= dict.fromkeys(["take", "sum", "frozen", "dense", "sparse", "interval", "lookup", "terms", "routine"], 1)

# A few bytes can describe a formula that would never finish or never fit, so these bound what is saved and read.
_MOST_WORK = 10**8  # steps in one evaluation
_PRODUCTS_IN_A_STEP = 100
_MOST_ENTRIES = 10**8  # of all the steps together
_DEEPEST_NESTING = 32


class UnstorableCalleeError(ValueError):
    """The function calls `callee`, which is Python code and not a formula."""

    def __init__(self, callee: object) -> None:
        super().__init__(f"a formula that calls a {type(callee).__name__} cannot be saved")
        self.callee = callee


def function_to_data(function: Function) -> dict[str, Any]:
    """Seven arrays and a list of names, as `Savable.to_data` may give them."""
    writer = _FormulaWriter()
    writer.add(function)
    data = writer.data()
    function_from_data(data)  # Never write what would be refused.
    return data


def function_from_data(data: dict[str, Any]) -> Function:
    """The inverse of `function_to_data`. Other keys are ignored, and whatever is wrong raises ValueError."""
    try:
        return _FormulaReader(data).read()
    except RecursionError:
        raise ValueError("a formula is nested too deeply") from None


class _StepData(NamedTuple):
    """The data that a step needs besides its operands."""

    integers: Array
    numbers: Array


def _record(integers: Any = (), numbers: Any = ()) -> _StepData:
    return _StepData(np.array(integers, np.int64).ravel(), np.array(numbers, float).ravel())


class _FormulaWriter:
    def __init__(self) -> None:
        self._operations: dict[str, int] = {}
        self._places: dict[int, int] = {}  # of the functions, by their id
        self._formulas: list[tuple[int, int]] = []
        self._steps: list[tuple[int, int, int, int]] = []
        self._operands: list[int] = []
        self._records: dict[tuple[bytes, bytes], tuple[int, _StepData]] = {}

    def add(self, function: Function) -> int:
        """Write it, after the functions that it calls, and return its place."""
        if id(function) not in self._places:
            described = [self._describe(step) for step in function.steps]
            for step, (name, record) in zip(function.steps, described):
                operation = self._operations.setdefault(name, len(self._operations))
                key = record.integers.tobytes(), record.numbers.tobytes()
                place, _ = self._records.setdefault(key, (len(self._records), record))
                self._steps.append((operation, step.size, len(step.operands), place))
                self._operands += step.operands
            self._places[id(function)] = len(self._formulas)
            self._formulas.append((len(function.steps), function.result))
        return self._places[id(function)]

    def data(self) -> dict[str, Any]:
        records = [record for _, record in self._records.values()]
        numbers = np.concatenate([record.numbers for record in records])
        return {
            "operations": list(self._operations),
            "formulas": np.array(self._formulas, np.int64),
            "steps": np.array(self._steps, np.int64),
            "operands": np.array(self._operands, np.int64),
            "records": np.array([(len(record.integers), len(record.numbers)) for record in records], np.int64),
            "integers": np.concatenate([record.integers for record in records]),
            "numbers": np.where(np.isnan(numbers), 0, numbers),  # In a file, a NaN is a sign of damage.
            "nans": np.flatnonzero(np.isnan(numbers)).astype(np.int64),
        }

    def _describe(self, step: Step) -> tuple[str, _StepData]:
        name, data = step.operation, step.data
        match name:
            case "constant" | "interval" | "lookup":
                return name, _record(numbers=data)
            case "take":
                return name, _record(data)
            case "matmul":
                return name, _record(data[0])
            case "linear" if scipy.sparse.issparse(data):
                return "sparse", _record(np.concatenate([data.indptr, data.indices]), data.data)
            case "linear":
                return "dense", _record(numbers=data)
            case "call" if isinstance(data, Routine):
                return "routine", _record([self.add(data.function), data.repeats, data.stops_early])
            case "call" if isinstance(data, Terms):
                terms = list(data.to_list())
                places = [each for row, _, variables in terms for each in (row, len(variables), *variables)]
                return "terms", _record(places, [coefficient for _, coefficient, _ in terms])
            case "call":
                raise UnstorableCalleeError(data)
        return name, _record()


class _Decoded(NamedTuple):
    function: Function
    work: int
    depth: int


class _FormulaReader:
    def __init__(self, data: dict[str, Any]) -> None:
        self._operations = _operations(data)
        self._layout = _counts(data, "formulas", 2).tolist()
        steps = _counts(data, "steps", 4)
        operands = _split(_counts(data, "operands"), steps[:, 2], "operands")
        self._steps = _split(steps, [nsteps for nsteps, _ in self._layout], "steps")
        self._operands = iter(operands)
        self._records = _records(data)
        _require(sum(steps[:, 1].tolist()) <= _MOST_ENTRIES, "is too large to keep in a file")
        self._formulas: list[_Decoded] = []
        self._decoded: dict[tuple[str, int, int, int], tuple[str, Any]] = {}
        self._all_work = 0

    def read(self) -> Function:
        _require(bool(self._layout), "is empty")
        for steps, (_, result) in zip(self._steps, self._layout):
            self._formulas.append(self._formula(steps.tolist(), result))
        return self._formulas[-1].function

    def _formula(self, steps: list[list[int]], result: int) -> _Decoded:
        values: list[Expression] = []
        variables: list[Expression] = []
        work = depth = 0
        for operation, size, _, record in steps:
            name = _pick(self._operations, operation, "an operation")
            operands = [_pick(values, place, "an earlier step") for place in next(self._operands).tolist()]
            _require(_OPERANDS[name] in (None, len(operands)), f"gives {name} {len(operands)} operands")
            if name == "variable":
                _require(len(variables) == len(values), "has a variable among its other steps")
                variables.append(graph.variable(size))
                values.append(variables[-1])
                continue
            step = self._step(name, size, operands, record)
            own_work = _work(step, operands)
            work += own_work
            self._all_work += own_work
            if isinstance(step.data, Routine):
                called = self._formulas[self._records[record].integers[0]]
                work += step.data.repeats * (1 + called.work)
                depth = max(depth, called.depth + 1)
            _require(max(work, self._all_work) <= _MOST_WORK, "takes too many steps to keep in a file")
            _require(depth <= _DEEPEST_NESTING, "is nested too deeply")
            values.append(rebuild(step, operands))
            _require(values[-1].size == size, f"has a {name} of {values[-1].size} entries, and declares {size}")
        _require(bool(variables), "has no argument")
        return _Decoded(Function(variables, _pick(values, result, "a result")), work, depth)

    def _step(self, name: str, size: int, operands: list[Expression], record: int) -> Step:
        width = operands[0].size if operands else 0
        if name == "concatenate":  # Test it before constants are joined, which takes memory.
            _require(sum(operand.size for operand in operands) == size, "joins vectors to a wrong size")
        if name in ("matmul", "solve"):
            _require(width > 0, "has an empty matrix")
        key = name, record, size, width
        if key not in self._decoded:  # Steps that shared a table or a callee still do.
            integers, numbers = _pick(self._records, record, "a record")
            self._all_work += len(integers)
            self._decoded[key] = self._decode(name, integers, numbers, size, width)
        operation, data = self._decoded[key]
        return Step(operation, (), size, data)

    def _decode(self, name: str, integers: Array, numbers: Array, size: int, width: int) -> tuple[str, Any]:
        """The operation and the data of a step that gives `size` entries, and whose first operand has `width`."""
        match name:
            case "constant":
                return name, numbers
            case "take":
                return name, integers
            case "interval":
                _require(bool((numbers[:-1] <= numbers[1:]).all()), "has a grid that does not increase")
                return name, numbers
            case "lookup":
                _require(size > 0 and len(numbers) % size == 0, "has a table of a wrong size")
                return name, numbers.reshape(-1, size)
            case "matmul":
                _require(len(integers) == 1 and 0 < integers[0] <= width, "has a product with wrong rows")
                return name, (int(integers[0]),)
            case "dense":
                _require(len(numbers) == size * width, "has a matrix of a wrong size")
                return "linear", numbers.reshape(size, width)
            case "sparse":
                return "linear", _sparse_matrix(integers, numbers, size, width)
            case "terms":
                return "call", Terms(_terms(integers.tolist(), numbers, size, width), size, width)
            case "routine":
                _require(len(integers) == 3 and integers[2] <= 1, "has a wrong routine")
                place, repeats, stops_early = integers.tolist()
                called = _pick(self._formulas, place, "an earlier formula")
                return "call", Routine(called.function, repeats, bool(stops_early))
        return name, None


def _work(step: Step, operands: list[Expression]) -> int:
    """About how long a step takes, in steps on scalars."""
    products = step.size + sum(operand.size for operand in operands)
    if step.operation == "matmul":
        products += step.size * operands[0].size // step.data[0]
    elif step.operation == "solve":
        products += (step.size + operands[0].size) * round(operands[0].size ** 0.5)
    elif isinstance(step.data, Terms):
        products += sum(group.indices.size for group in step.data.groups.values())
    elif step.operation in ("linear", "constant", "take", "interval"):
        products += step.data.size
    searched = len(operands[0].operands) if step.operation == "take" else 0  # `graph.take` looks through the pieces.
    return 1 + searched + products // _PRODUCTS_IN_A_STEP


def _sparse_matrix(integers: Array, numbers: Array, nrows: int, ncolumns: int) -> Any:
    _require(len(integers) == nrows + 1 + len(numbers), "has a sparse matrix of a wrong size")
    starts, columns = integers[: nrows + 1], integers[nrows + 1 :]
    is_ordered = starts[0] == 0 and starts[-1] == len(numbers) and (np.diff(starts) >= 0).all()
    _require(bool(is_ordered and (columns < ncolumns).all()), "has a sparse matrix with wrong indices")
    return scipy.sparse.csr_array((numbers, columns, starts), shape=(nrows, ncolumns))


def _terms(places: list[int], coefficients: Array, nrows: int, n: int) -> list[Group]:
    by_degree: dict[int, list[list[int]]] = {}
    start = 0
    for term in range(len(coefficients)):
        _require(start + 2 <= len(places), "has too few indices for its terms")
        row, degree = places[start : start + 2]
        _require(row < nrows and degree <= MAX_DEGREE, "has a term with a wrong row or degree")
        variables = places[start + 2 : start + 2 + degree]
        _require(len(variables) == degree and all(each < n for each in variables), "has a term with wrong variables")
        by_degree.setdefault(degree, []).append([term, row, *variables])
        start += 2 + degree
    _require(start == len(places), "has too many indices for its terms")
    return [Group(table[:, 1], table[:, 2:], coefficients[table[:, 0]]) for table in map(np.array, by_degree.values())]


def _operations(data: dict[str, Any]) -> list[str]:
    names = data.get("operations")
    if not isinstance(names, list):
        raise ValueError("a formula needs a list of operations")
    for name in names:
        _require(isinstance(name, str) and name in _OPERANDS, f"has the operation {name!r}, which this release lacks")
    return names


def _records(data: dict[str, Any]) -> list[_StepData]:
    numbers, nans = data.get("numbers"), _counts(data, "nans")
    if not isinstance(numbers, np.ndarray) or numbers.dtype != np.float64 or numbers.ndim != 1:
        raise ValueError("a formula needs its numbers as a vector of floats")
    _require(bool((nans < len(numbers)).all()), "has a NaN beyond its numbers")
    numbers = numbers.copy()
    numbers[nans] = np.nan
    lengths = _counts(data, "records", 2)
    integers = _split(_counts(data, "integers"), lengths[:, 0], "integers")
    return list(map(_StepData, integers, _split(numbers, lengths[:, 1], "numbers")))


def _counts(data: dict[str, Any], key: str, *columns: int) -> Array:
    """A vector, or a table with these columns, of integers that are not negative."""
    array = data.get(key)
    if not isinstance(array, np.ndarray) or array.dtype.kind != "i" or not array.ndim or array.shape[1:] != columns:
        raise ValueError(f"a formula needs its {key} as an array of integers, with the shape {('any', *columns)}")
    _require(bool((array >= 0).all()), f"has negative {key}")
    return array.astype(np.int64)


def _split(array: Array, lengths: Any, name: str) -> list[Array]:
    _require(sum(map(int, lengths)) == len(array), f"has a wrong number of {name}")
    return np.split(array, np.cumsum(lengths, dtype=np.int64))[:-1]


def _pick(items: list[Any], place: int, wanted: str) -> Any:
    _require(place < len(items), f"names {wanted} that it does not have")
    return items[place]


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(f"a formula {fault}")
