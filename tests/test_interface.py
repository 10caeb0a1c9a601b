"""The public names and signatures are promises: lines of interface.txt may be added, but never changed."""

import inspect
import subprocess
import sys
from pathlib import Path

import pqr_control


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def members(cls):
    """Those that the package defines, as against those that python-control does."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("pqr_control"):
            found |= dict.fromkeys(base.__annotations__) | vars(base)
    is_built_by_users = cls is pqr_control.PolynomialSystem
    special = ["__call__", "__iter__"] + ["__init__"] * is_built_by_users
    return {name: member for name, member in sorted(found.items()) if not name.startswith("_") or name in special}


def interface(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from interface(value)
        elif inspect.isclass(value):
            yield path, value
            for member, definition in members(value).items():
                definition = getattr(definition, "__func__", definition)
                yield f"{path}.{member}{signature(definition) if callable(definition) else ''}", definition
        else:
            yield path + signature(value), value


def test_names_and_signatures():
    promised = (Path(__file__).parent / "interface.txt").read_text().splitlines()
    assert [line for line, _ in interface(pqr_control)] == promised
    for module in pqr_control, pqr_control.models:
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


def test_every_function_documents_its_arguments():
    for line, value in interface(pqr_control):
        if (
            inspect.isfunction(value)
            and not value.__name__.startswith("_")
            and value.__name__ not in ("linearize", "feedback")
        ):
            assert all(
                name in value.__doc__ for name in inspect.signature(value).parameters if name not in ("self", "cls")
            ), line


def test_importing_is_quiet_and_light():
    script = """
import sys, control, matplotlib.pyplot
import pqr_control
assert not matplotlib.pyplot.get_fignums()
assert not {"sympy", "opinf", "pysindy", "tqdm"} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
