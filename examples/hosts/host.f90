! A Fortran host that runs a model through the library, a whole record at a time.
!
!     gfortran host.f90 $(lpvc config --libs) -o host
!
! The library is row-major, so Fortran sees every array with its axes reversed:
! A(column, row, letter) and y(channel, sample).
module lpvc
  use, intrinsic :: iso_c_binding
  implicit none

  type, bind(c) :: lpvc_model
    integer(c_size_t) :: nx, nu, ny, np, nf = 0
    type(c_ptr) :: A, B, C, D, K = c_null_ptr
    type(c_ptr) :: state_offset = c_null_ptr, output_offset = c_null_ptr, functions = c_null_ptr
  end type

  interface
    integer(c_size_t) function lpvc_runner_size(model) bind(c)
      import
      type(lpvc_model), intent(in) :: model
    end function

    integer(c_int) function lpvc_runner_init(workspace, bytes, model, runner) bind(c)
      import
      type(c_ptr), value :: workspace
      integer(c_size_t), value :: bytes
      type(lpvc_model), intent(in) :: model
      type(c_ptr), intent(out) :: runner
    end function

    integer(c_int) function lpvc_simulate(runner, n, x, u, p, e, y) bind(c)
      import
      type(c_ptr), value :: runner
      integer(c_size_t), value :: n
      real(c_double), intent(inout) :: x(*)
      real(c_double), intent(in) :: u(*), p(*)
      real(c_double), intent(in), optional :: e(*)
      real(c_double), intent(out) :: y(*)
    end function

    integer(c_int) function lpvc_predict(runner, n, x, u, p, y, y_hat) bind(c)
      import
      type(c_ptr), value :: runner
      integer(c_size_t), value :: n
      real(c_double), intent(inout) :: x(*)
      real(c_double), intent(in) :: u(*), p(*), y(*)
      real(c_double), intent(out) :: y_hat(*)
    end function
  end interface
end module

program host
  use lpvc
  implicit none
  integer(c_size_t), parameter :: n = 100
  real(c_double), target :: A(3, 3, 2) = 0, B(1, 3, 2) = 1, C(3, 1, 2) = 0, D(1, 1, 2) = 0, K(1, 3, 2)
  real(c_double) :: plant(3) = 0, observer(3) = 1, u(n), p(n), y(n), y_hat(n)
  integer(c_int8_t), allocatable, target :: workspace(:)
  type(lpvc_model) :: model
  type(c_ptr) :: runner
  integer :: t

  ! The example of Mejari and Petreczky.
  A(1:2, 1, 1) = 0.4d0
  A(2:3, 2:3, 2) = 0.4d0
  B(1, 2, 2) = 0
  C(1, 1, 1) = 1
  D(1, 1, 1) = 1
  K = reshape([-0.036d0, 0d0, 1d0, 0d0, 0.015d0, 1.17d0], shape(K))
  model = lpvc_model(nx=3, nu=1, ny=1, np=1, A=c_loc(A), B=c_loc(B), C=c_loc(C), D=c_loc(D), K=c_loc(K))
  u = [(sin(0.3d0 * t), t = 0, n - 1)]
  p = [(cos(0.7d0 * t), t = 0, n - 1)]

  allocate (workspace(lpvc_runner_size(model)))
  if (lpvc_runner_init(c_loc(workspace), size(workspace, kind=c_size_t), model, runner) /= 0) error stop "bad model"
  if (lpvc_simulate(runner, n, plant, u, p, y=y) /= 0) error stop "the simulation diverged"
  if (lpvc_predict(runner, n, observer, u, p, y, y_hat) /= 0) error stop "the prediction diverged"
  print "(2es26.17e3)", (y(t), y_hat(t), t = 1, n)
end program
