# SciPy's BLAS and LAPACK, which may be called without the GIL.
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

from scipy.linalg import cython_blas, cython_lapack

ctypedef void (*factor_routine)(char *, int *, double *, int *, int *) noexcept nogil
ctypedef void (*potrs_routine)(char *, int *, int *, double *, int *, double *, int *, int *) noexcept nogil
ctypedef void (*gesv_routine)(int *, int *, double *, int *, int *, double *, int *, int *) noexcept nogil
ctypedef void (*geev_routine)(char *, char *, int *, double *, int *, double *, double *, double *, int *, double *,
                              int *, double *, int *, int *) noexcept nogil
ctypedef void (*gemm_routine)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                              double *, double *, int *) noexcept nogil


cdef void *routine(module, str name) except NULL:
    """What a cimport would give, without making SciPy a requirement of the build."""
    capsule = module.__pyx_capi__[name]
    cdef const char *signature = PyCapsule_GetName(capsule)
    if b" int *" not in signature:
        raise ImportError(f"lpvc needs a SciPy whose Cython LAPACK takes 32-bit integers, but {name} is {signature}")
    return PyCapsule_GetPointer(capsule, signature)


cdef factor_routine dpotrf = <factor_routine> routine(cython_lapack, "dpotrf")
cdef factor_routine dpotri = <factor_routine> routine(cython_lapack, "dpotri")
cdef potrs_routine dpotrs = <potrs_routine> routine(cython_lapack, "dpotrs")
cdef gesv_routine dgesv = <gesv_routine> routine(cython_lapack, "dgesv")
cdef geev_routine dgeev = <geev_routine> routine(cython_lapack, "dgeev")
cdef gemm_routine dgemm = <gemm_routine> routine(cython_blas, "dgemm")
