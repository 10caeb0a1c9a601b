"""Generated C, compiled strictly and called through ctypes."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

STRICT = "-std=c99 -pedantic -Wall -Wextra -Wdouble-promotion -Wfloat-conversion -Werror".split()


class Compiled:
    def __init__(self, source, folder, name="law"):
        compiler = shutil.which("cc") or shutil.which("gcc") or pytest.skip("needs a C compiler")
        path, library = folder / f"{name}.c", folder / f"{name}.so"
        path.write_text(source, encoding="utf-8")
        subprocess.run([compiler, *STRICT, "-O2", "-shared", "-fPIC", path, "-o", library, "-lm"], check=True)
        self.library = ctypes.CDLL(str(library))
        self.dtype = np.float32 if "float *" in source else np.float64

    def zero_state(self, name="law"):
        """The state with which the step function starts."""
        return np.zeros(ctypes.c_int.in_dll(self.library, f"{name}_nstates").value)

    def call(self, name, *arguments):
        """The arguments as the call leaves them."""
        arrays = [np.array(argument, self.dtype) for argument in arguments]
        self.library[name](*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        return [array.astype(float) for array in arrays]

    def run(self, name, points, size):
        """The result, of this size, at each column."""
        return np.transpose([self.call(name, point, np.zeros(size))[1] for point in points.T])


def compile_file(file, folder, name="law"):
    return Compiled(file.text().replace("NAME", name), folder, name)
