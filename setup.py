"""Builds every fastcdc/kernels/*.pyx; each names its C files in a `# distutils: sources` line."""

import os
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march: vector code carries its own target attribute and is picked at run time.
FLAGS = ["-O3", "-g0", "-Wall", "-pthread"]
LINK_FLAGS = ["-pthread"]
if sanitizers := os.environ.get("FASTCDC_SANITIZE"):
    checks = [f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
    FLAGS += [*checks, "-O1", "-g", "-fno-wrapv"]
    LINK_FLAGS += checks

kernels = Extension(
    "*",
    ["fastcdc/kernels/*.pyx"],
    include_dirs=["csrc"],
    depends=sorted(glob("csrc/*.h")),
    extra_compile_args=FLAGS,
    extra_link_args=LINK_FLAGS,
)

setup(
    ext_modules=cythonize(
        [kernels],
        build_dir="build",
        compiler_directives={"language_level": 3, "boundscheck": False, "wraparound": False},
    )
)
