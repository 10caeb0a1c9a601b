"""The compiled loops. They are optional: where they cannot be built, the install goes on, and NumPy does their work."""

import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

# A free-threaded Python cannot load the stable ABI, so there the extensions are built for the one version.
IS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


def extension(name: str, source: str, *flags: str) -> Extension:
    return Extension(
        name,
        sources=[source],
        depends=[header.as_posix() for header in sorted(Path(source).parent.glob("*.h"))],
        extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-fopenmp-simd", *flags],
        define_macros=[("Py_LIMITED_API", "0x030b0000")] if IS_STABLE_ABI else [],
        py_limited_api=IS_STABLE_ABI,
        optional=True,
    )


kernels = extension("pqr_control._algebra._compiled", "pqr_control/_algebra/c/kernels.c")
# Nothing reads errno or the floating-point flags, and keeping them would stop choices and roots from being vectorized.
machine = extension(
    "pqr_control._expression._machine", "pqr_control/_expression/c/machine.c", "-fno-math-errno", "-fno-trapping-math"
)
setup(ext_modules=[kernels, machine], options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_STABLE_ABI else {})
