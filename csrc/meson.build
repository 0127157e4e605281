# The C library alone, without Python: meson setup build csrc && meson install -C build
project(
  'lpvc', 'c',
  version: files('VERSION'),
  license: 'BSD-3-Clause',
  meson_version: '>=1.2',
  default_options: ['c_std=c11', 'buildtype=release', 'warning_level=3'],
)

lpvc_library_dir = get_option('libdir')
lpvc_header_dir = get_option('includedir')
subdir('library')
meson.override_dependency('lpvc', lpvc_dep)

import('pkgconfig').generate(
  name: 'lpvc',
  description: 'Kernels for stochastic linear parameter-varying state-space models',
  libraries: ['-L${libdir}', '-llpvc', libm],
)

foreach name : ['dots', 'gain', 'lanes', 'map', 'moments', 'normal', 'polynomials', 'runner', 'tracker']
  program = executable('test_' + name, 'tests' / 'test_' + name + '.c', dependencies: lpvc_dep, build_by_default: false)
  # A variant that this CPU lacks falls back to a lower one.
  foreach variant : variants.keys()
    test(name + ' ' + variant, program, env: {'LPVC_KERNEL': variant}, timeout: 300)
  endforeach
endforeach
