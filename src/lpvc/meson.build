fs = import('fs')

# Cython finds the declarations through the package's layout, so rebuild when they change.
declarations = []
foreach file : ['capi.pxd', '_kernels/_c.pxd', '_kernels/_recursion.pxd', '_kernels/_lapack.pxi']
  declarations += fs.copyfile(file, fs.stem(file) + '.stamp')
endforeach

sources = ['meson.build']
foreach name : ['_barrier', '_gain', '_moments', '_normal', '_recursion', '_step']
  sources += '_kernels' / name + '.pyx'
  py.extension_module(
    name,
    ['_kernels' / name + '.pyx', declarations],
    cython_args: ['-I', meson.project_source_root() / 'src'],
    dependencies: lpvc_dep,
    # Mere glue has no hot loop, and compiles in half the time this way.
    override_options: ['warning_level=1', name in ['_barrier', '_step'] ? 'optimization=3' : 'optimization=1'],
    install: true,
    subdir: 'lpvc/_kernels',
  )
endforeach

caches = ['__pycache__']
foreach folder : ['_kernels', 'base', 'signals', 'model', 'continuous', 'realization', 'diagnostics', 'fitting',
                  'structure', 'refinement', 'uncertainty', 'covariance', 'subspace', 'search', 'identification',
                  'grey_box', 'reading', 'export', 'plots', 'cli']
  caches += folder / '__pycache__'
endforeach

install_subdir(
  '.',
  install_dir: package_dir,
  install_tag: 'python-runtime',
  exclude_files: sources + ['_kernels/_c.pxd', '_kernels/_recursion.pxd', '_kernels/_lapack.pxi'],
  exclude_directories: caches,
)
