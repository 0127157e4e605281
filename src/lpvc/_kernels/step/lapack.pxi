# SciPy's BLAS and LAPACK, which may be called without the GIL.
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

from scipy.linalg import cython_blas, cython_lapack

ctypedef void (*factor_routine)(char *, int *, double *, int *, int *) noexcept nogil
ctypedef void (*trtri_routine)(char *, char *, int *, double *, int *, int *) noexcept nogil
ctypedef void (*potrs_routine)(char *, int *, int *, double *, int *, double *, int *, int *) noexcept nogil
ctypedef void (*gesv_routine)(int *, int *, double *, int *, int *, double *, int *, int *) noexcept nogil
ctypedef void (*getrf_routine)(int *, int *, double *, int *, int *, int *) noexcept nogil
ctypedef void (*geev_routine)(char *, char *, int *, double *, int *, double *, double *, double *, int *, double *,
                              int *, double *, int *, int *) noexcept nogil
ctypedef void (*syev_routine)(char *, char *, int *, double *, int *, double *, double *, int *, int *) noexcept nogil
ctypedef void (*gemm_routine)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                              double *, double *, int *) noexcept nogil
ctypedef void (*syrk_routine)(char *, char *, int *, int *, double *, double *, int *, double *, double *,
                              int *) noexcept nogil
ctypedef void (*trsm_routine)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *,
                              int *) noexcept nogil
ctypedef double (*dot_routine)(int *, double *, int *, double *, int *) noexcept nogil


cdef void *routine(module, str name) except NULL:
    """What a cimport would give, without making SciPy a requirement of the build."""
    capsule = module.__pyx_capi__[name]
    cdef const char *signature = PyCapsule_GetName(capsule)
    if b"int *" not in signature:
        raise ImportError(f"lpvc needs a SciPy whose Cython LAPACK takes 32-bit integers, but {name} is {signature}")
    return PyCapsule_GetPointer(capsule, signature)


cdef factor_routine dpotrf = <factor_routine> routine(cython_lapack, "dpotrf")
cdef factor_routine dpotri = <factor_routine> routine(cython_lapack, "dpotri")
cdef trtri_routine dtrtri = <trtri_routine> routine(cython_lapack, "dtrtri")
cdef potrs_routine dpotrs = <potrs_routine> routine(cython_lapack, "dpotrs")
cdef gesv_routine dgesv = <gesv_routine> routine(cython_lapack, "dgesv")
cdef getrf_routine dgetrf = <getrf_routine> routine(cython_lapack, "dgetrf")
cdef geev_routine dgeev = <geev_routine> routine(cython_lapack, "dgeev")
cdef syev_routine dsyev = <syev_routine> routine(cython_lapack, "dsyev")
cdef gemm_routine dgemm = <gemm_routine> routine(cython_blas, "dgemm")
cdef syrk_routine dsyrk = <syrk_routine> routine(cython_blas, "dsyrk")
cdef trsm_routine dtrsm = <trsm_routine> routine(cython_blas, "dtrsm")
cdef dot_routine ddot = <dot_routine> routine(cython_blas, "ddot")


cdef struct Block:
    # A matrix by rows, which lie `stride` apart, or its transpose.
    double *values
    int stride
    bint is_turned


cdef inline Block plain(const double *values, Py_ssize_t stride) noexcept nogil:
    cdef Block block
    block.values, block.stride, block.is_turned = <double *> values, max(stride, 1), False
    return block


cdef inline Block turned(const double *values, Py_ssize_t stride) noexcept nogil:
    cdef Block block = plain(values, stride)
    block.is_turned = True
    return block


cdef void product(int rows, int columns, int depth, Block left, Block right, Block out, double kept=0,
                  double factor=1) noexcept nogil:
    """out = kept * out + factor * left @ right"""
    cdef char of_left = b"T" if left.is_turned else b"N", of_right = b"T" if right.is_turned else b"N"
    if rows and columns:
        dgemm(&of_right, &of_left, &columns, &rows, &depth, &factor, right.values, &right.stride, left.values,
              &left.stride, &kept, out.values, &out.stride)


cdef inline double dot(int n, const double *first, const double *second) noexcept nogil:
    cdef int one = 1
    return ddot(&n, <double *> first, &one, <double *> second, &one)
