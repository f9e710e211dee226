from Cython.Build import cythonize
from setuptools import Extension, setup

import tsss

extension = Extension(
    "sampler",
    ["sampler.pyx"],
    language="c++",
    include_dirs=[tsss.get_include()],
    extra_compile_args=["-std=c++17"],
)
setup(ext_modules=cythonize([extension], language_level=3), py_modules=[])
