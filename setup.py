"""Builds every fastcdc/kernels/*.pyx; each names its C files in a `# distutils: sources` line."""

import copy
import os
import sys
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No -march: vector code carries its own target attribute and is picked at run time.
FLAGS = ["-O3", "-g0", "-Wall", "-pthread"]
LINK_FLAGS = ["-pthread"]
if sanitizers := os.environ.get("FASTCDC_SANITIZE"):
    checks = [f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
    FLAGS += [*checks, "-O1", "-g", "-fno-wrapv"]
    LINK_FLAGS += checks


class ParallelBuild(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or True
        # An editable install would compile in a temporary directory, and the next build all over again.
        if self.editable_mode:
            self.build_lib = os.path.join("build", f"lib.{self.plat_name}-{sys.implementation.cache_tag}")

    def build_extension(self, extension):
        # Kernels share C files, and two compilers must not write one object file.
        own = copy.copy(self)
        own.build_temp = os.path.join(self.build_temp, extension.name)
        build_ext.build_extension(own, extension)


kernels = Extension(
    "*",
    ["fastcdc/kernels/*.pyx"],
    include_dirs=["csrc"],
    depends=sorted(glob("csrc/*.h")),
    extra_compile_args=FLAGS,
    extra_link_args=LINK_FLAGS,
)

setup(
    cmdclass={"build_ext": ParallelBuild},
    ext_modules=cythonize(
        [kernels],
        build_dir="build",
        compiler_directives={"language_level": 3, "boundscheck": False, "wraparound": False},
    ),
)
