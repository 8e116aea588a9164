"""Builds the compiled kernel. It is optional: where it fails to build, the means run on NumPy."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "pymanopt_fw.means.stacks._kernel",
            sources=sorted(glob("pymanopt_fw/means/stacks/kernel/*.c")),
            depends=sorted(glob("pymanopt_fw/means/stacks/kernel/*.h")),
            # No -march: each file names its own instruction set, and one is chosen at run time.
            extra_compile_args=[
                "-O2",
                "-g0",
                "-fno-math-errno",
                "-ffp-contract=fast",
                "-fno-wrapv",
            ],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
