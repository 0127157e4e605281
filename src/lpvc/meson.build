fs = import('fs')

# Cython finds the declarations through the package's layout, so rebuild when they change.
declarations = [fs.copyfile('_kernels/_c.pxd', '_c.stamp'), fs.copyfile('_kernels/_recursion.pxd', '_recursion.stamp')]

sources = ['meson.build']
foreach name : ['_gain', '_moments', '_normal', '_recursion']
  sources += '_kernels' / name + '.pyx'
  py.extension_module(
    name,
    ['_kernels' / name + '.pyx', declarations],
    cython_args: ['-I', meson.project_source_root() / 'src'],
    dependencies: lpvc_dep,
    override_options: ['warning_level=1'],
    install: true,
    subdir: 'lpvc/_kernels',
  )
endforeach

install_subdir(
  '.',
  install_dir: package_dir,
  install_tag: 'python-runtime',
  exclude_files: sources + ['_kernels/_c.pxd', '_kernels/_recursion.pxd'],
  exclude_directories: ['__pycache__', '_kernels/__pycache__', 'cli/__pycache__', 'estimation/__pycache__',
                        'io/__pycache__', 'realization/__pycache__', 'validation/__pycache__'],
)
