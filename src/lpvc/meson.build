directives = 'language_level=3,boundscheck=False,wraparound=False,cdivision=True,auto_pickle=False'
# These have no hot loop, and compile in half the time with less optimisation.
glue = ['_gain', '_moments', '_recursion']

sources = ['meson.build', '_kernels/_c.pxd', '_kernels/pool.h']
foreach name : glue + ['_memory', '_pool', '_algebra', '_system', '_passes', '_growth', '_parameters', '_penalty',
                       '_shrinkage', '_evaluator', '_minimisation', '_regressors']
  # A compiled module that lies among the sources would otherwise be installed in place of the new one.
  foreach suffix : ['.pyx', '.pxd', py.get_variable('EXT_SUFFIX')]
    sources += '_kernels' / name + suffix
  endforeach
  py.extension_module(
    name,
    '_kernels' / name + '.pyx',
    cython_args: ['-I', meson.project_source_root() / 'src', '-X', directives],
    include_directories: '_kernels',
    dependencies: lpvc_dep,
    override_options: ['warning_level=1'] + (name in glue ? ['optimization=1'] : []),
    install: true,
    subdir: 'lpvc/_kernels',
  )
endforeach

# An exported tracker has this text in it.
install_data('../../csrc/tracking.h', install_dir: lpvc_header_dir, install_tag: 'devel')

caches = ['__pycache__']
foreach folder : ['_kernels', 'base', 'signals', 'scheduling', 'model', 'model/continuous', 'stability', 'realization',
                  'diagnostics', 'estimation', 'estimation/constraints', 'estimation/passes', 'estimation/preparation',
                  'estimation/structures', 'results', 'covariance', 'subspace', 'search', 'repairs', 'identification',
                  'grey_box', 'control', 'monitoring', 'planning', 'reading', 'export', 'plots', 'cli']
  caches += folder / '__pycache__'
endforeach

install_subdir(
  '.',
  install_dir: package_dir,
  install_tag: 'python-runtime',
  exclude_files: sources,
  exclude_directories: caches,
)
