# The static library. Both the Python package and the stand-alone build enter here,
# and each sets lpvc_library_dir and lpvc_header_dir first.
cc = meson.get_compiler('c')
lpvc_include = include_directories('..')
libm = cc.find_library('m', required: false)
common_args = get_option('plain_c') ? ['-DLPVC_PLAIN_C'] : []

variants = {'baseline': ['-DVARIANT_LANES=2']}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc' and not get_option('plain_c')
  common_args += '-DLPVC_X86_VARIANTS'
  variants += {
    'avx2': ['-DVARIANT_LANES=4', '-mavx2', '-mfma', '-mtune=haswell'],
    'avx512': ['-DVARIANT_LANES=8', '-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma', '-mtune=skylake-avx512'],
  }
endif

# The kernels spell out their vectors. Their scalar loops run a few times each, where
# the compiler's own vector code or a call to memcpy would cost more than the loop.
kernel_args = cc.get_supported_arguments(
  '-ffp-contract=fast', '-fno-tree-vectorize', '-fno-tree-loop-distribute-patterns', '-fno-builtin',
  '-Wno-pass-failed',
)
# On Windows GCC spills wide vectors to a stack that it has not aligned for them (GCC bug 54412).
if host_machine.system() in ['windows', 'cygwin'] and cc.get_id() == 'gcc' and variants.has_key('avx2')
  kernel_args += '-Wa,-muse-unaligned-vector-move'
endif

kernel_objects = []
foreach name, flags : variants
  kernel_objects += static_library(
    'lpvc_' + name,
    files('../gain_kernel.c', '../gram_kernel.c', '../blocked_kernel.c', '../map_kernel.c', '../moments_kernel.c',
          '../dots_kernel.c', '../lanes_kernel.c', '../normal_kernel.c', '../recursion_kernel.c', '../table_kernel.c'),
    c_args: common_args + kernel_args + flags + ['-DVARIANT=' + name],
    override_options: ['b_lto=false'],
    pic: true,
  ).extract_all_objects(recursive: false)
endforeach

lpvc_library = static_library(
  'lpvc',
  files('../dispatch.c', '../dots.c', '../gain.c', '../lanes.c', '../messages.c', '../moments.c', '../moments_plan.c',
        '../normal.c', '../polynomials.c', '../runner.c', '../tracker.c'),
  objects: kernel_objects,
  c_args: common_args + ['-DLPVC_VERSION="@0@"'.format(meson.project_version())],
  dependencies: libm,
  override_options: ['b_lto=false'],
  pic: true,
  install: true,
  install_dir: lpvc_library_dir,
)
install_data('../lpvc.h', install_dir: lpvc_header_dir, install_tag: 'devel')
lpvc_dep = declare_dependency(link_with: lpvc_library, include_directories: lpvc_include, dependencies: libm)
