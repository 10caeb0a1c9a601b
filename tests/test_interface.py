"""The public names and signatures, which interface.txt lists so that none changes by accident."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pqr_control

LISTED = (Path(__file__).parent / "interface.txt").read_text().splitlines()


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


def test_everything_public_is_listed():
    assert {line for line, _ in interface(pqr_control)} == set(LISTED)
    for module in pqr_control, pqr_control.models:
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


def documented_parameters(function):
    """The names that head the entries of its Parameters section."""
    section = re.search(r"^Parameters\n-+\n(.*?)(?:\n\n\S[^\n]*\n-{3,}|\Z)", inspect.getdoc(function), re.S | re.M)
    headings = re.findall(r"^\S[^:\n]*", section[1], re.M) if section else []
    return {name.strip(" *") for heading in headings for name in heading.split(",")}


def test_every_function_documents_exactly_its_arguments():
    for line, value in interface(pqr_control):
        # Those two have python-control's arguments, and say so.
        if inspect.isfunction(value) and not re.match("_|linearize|feedback", value.__name__):
            assert documented_parameters(value) == set(inspect.signature(value).parameters) - {"self", "cls"}, line


def test_every_function_and_class_has_an_example_and_leads_on():
    for name in set(pqr_control.__all__) - {"models"}:
        text = inspect.getdoc(getattr(pqr_control, name))
        assert "\nSee Also\n---" in text and "\nExamples\n---" in text, name
    assert "Al'brekht" in pqr_control.pqr.__doc__ and "is local" in pqr_control.pqr.__doc__


def test_importing_is_quiet_and_light():
    script = """
import sys, control, matplotlib.pyplot
import pqr_control
assert not matplotlib.pyplot.get_fignums()
assert not {"sympy", "opinf", "pysindy", "tqdm", "casadi", "mujoco"} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
