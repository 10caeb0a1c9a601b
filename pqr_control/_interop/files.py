"""Systems and controllers in files. The members are listed in docs/reference/file-format.md."""

import os
from typing import Any

from control import ControlArgument

from .._algebra.arrays import Array
from .._controllers.controller import Controller, controller_for, design_of
from .._problem.polynomial_system import PolynomialSystem, names_of
from .archive import read_archive, stored_labels, write_archive
from .stored_design import restore_design, store_design
from .stored_system import restore_system, store_system


def save(obj: PolynomialSystem | Controller, path: str | os.PathLike[str]) -> None:
    """Save a plant or a controller, bit for bit, in a versioned file that holds no pickle.

    Parameters
    ----------
    obj : PolynomialSystem or Controller
        What to save, with its names, timebase and operating point. A controller includes its model and its plant.
        An observer, a tracker or an SDRE law needs a plant that can be traced.
    path : str or path
        The file, by convention ``*.pqr``. It is replaced atomically.

    See Also
    --------
    load : Read it back.
    to_c : A controller as C source.

    Notes
    -----
    The file contains the traced formula of the plant that the model was expanded from, with its parameter values fixed.
    If that plant cannot be traced, the file says so, and the analyses of what is loaded ask for ``plant=``.

    Examples
    --------
    >>> import tempfile
    >>> from pqr_control import pqr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(pqr([[0]], [[1]], 1, 1, name="hold"), f"{folder}/hold.pqr")
    ...     load(f"{folder}/hold.pqr").name
    'hold'
    """
    arrays: dict[str, Array] = {}
    if isinstance(obj, PolynomialSystem):
        write_archive(path, {"system": store_system(obj, arrays)}, arrays)
        return
    if not isinstance(obj, Controller):
        raise ControlArgument(f"obj must be a PolynomialSystem or a controller, not a {type(obj).__name__}")
    design = design_of(obj)
    design.require_traced("save")
    system = store_system(design.problem.model, arrays)
    write_archive(path, {"system": system, "controller": names_of(obj) | store_design(design, arrays)}, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Load what `save` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    PolynomialSystem or Controller
        What was saved.

    Raises
    ------
    ValueError
        If the file is foreign, truncated, damaged, or from a newer release.

    See Also
    --------
    save : Write such a file.
    from_matlab : Read a plant from a MAT-file.

    Examples
    --------
    >>> import tempfile
    >>> from pqr_control import models
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(models.f8().system, f"{folder}/f8.pqr")
    ...     load(f"{folder}/f8.pqr").state_labels
    ['alpha', 'theta', 'q']
    """
    with read_archive(path) as archive:
        system = restore_system(archive)
        if "controller" not in archive.header:
            return system
        design, header = restore_design(archive, system), archive.header["controller"]
        block = design.block
        return controller_for(
            design,
            name=header["name"],
            inputs=stored_labels(header, "inputs", block.nmeasured + block.nreferences - block.reads_time),
            outputs=stored_labels(header, "outputs", design.problem.m),
            states=stored_labels(header, "states", len(block.states.scales)),
        )
