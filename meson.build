project(
  'lpvc', 'c', 'cython',
  version: files('csrc/VERSION'),
  license: 'BSD-3-Clause',
  meson_version: '>=1.2',
  default_options: ['c_std=c11', 'buildtype=release', 'warning_level=2'],
)

py = import('python').find_installation(pure: false)
package_dir = py.get_install_dir() / 'lpvc'
lpvc_library_dir = package_dir / 'lib'
lpvc_header_dir = package_dir / 'include'

subdir('csrc/library')
subdir('src/lpvc')
