"""The compiled loops. They are optional: where they cannot be built, the install goes on, and NumPy does their work."""

import sys

from setuptools import Extension, setup

FOLDER = "pqr_control/_algebra/c"

kernels = Extension(
    "pqr_control._algebra._compiled",
    sources=[f"{FOLDER}/kernels.c"],
    depends=[f"{FOLDER}/forms.h", f"{FOLDER}/nway.h"],
    extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-fopenmp-simd"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
