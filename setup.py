"""The compiled loops. They are optional: where they cannot be built, the install goes on, and NumPy does their work."""

import sys
import sysconfig

from setuptools import Extension, setup

FOLDER = "pqr_control/_algebra/c"
# A free-threaded Python cannot load the stable ABI, so there the extension is built for the one version.
IS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")

kernels = Extension(
    "pqr_control._algebra._compiled",
    sources=[f"{FOLDER}/kernels.c"],
    depends=[f"{FOLDER}/{name}.h" for name in ("forms", "nway", "products", "riccati", "tile")],
    extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-fopenmp-simd"],
    define_macros=[("Py_LIMITED_API", "0x030b0000")] if IS_STABLE_ABI else [],
    py_limited_api=IS_STABLE_ABI,
    optional=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_STABLE_ABI else {})
