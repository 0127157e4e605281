fs = import('fs')

# Cython finds the declarations through the package's layout, so rebuild when they change.
declarations = []
foreach file : ['capi.pxd', '_kernels/_c.pxd', '_kernels/_recursion.pxd']
  declarations += fs.copyfile(file, fs.stem(file) + '.stamp')
endforeach
parts_of_step = []
foreach name : ['algebra', 'barrier', 'crew', 'criterion', 'damping', 'gradient', 'growth', 'lapack', 'layout',
                'levenberg_marquardt', 'memory', 'minimisation', 'moments', 'parameters', 'penalty', 'quadratic',
                'regressors', 'secant', 'sums']
  parts_of_step += fs.copyfile('_kernels/step' / name + '.pxi', name + '.stamp')
endforeach

sources = ['meson.build']
foreach name : ['_gain', '_moments', '_recursion', '_step']
  sources += '_kernels' / name + '.pyx'
  py.extension_module(
    name,
    ['_kernels' / name + '.pyx', declarations, name == '_step' ? parts_of_step : []],
    cython_args: ['-I', meson.project_source_root() / 'src'],
    include_directories: '_kernels',
    dependencies: lpvc_dep,
    # Mere glue has no hot loop, and compiles in half the time this way.
    override_options: ['warning_level=1', name == '_step' ? 'optimization=3' : 'optimization=1'],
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
  exclude_files: sources + ['_kernels/_c.pxd', '_kernels/_recursion.pxd'],
  exclude_directories: caches + '_kernels/step',
)
