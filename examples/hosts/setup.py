"""Builds the Cython host: python setup.py build_ext --inplace"""

from Cython.Build import cythonize
from setuptools import Extension, setup

import lpvc

host = Extension(
    "cython_host",
    ["cython_host.pyx"],
    include_dirs=[lpvc.get_include()],
    library_dirs=[lpvc.get_library_dir()],
    libraries=["lpvc"],
)
setup(ext_modules=cythonize([host]))
