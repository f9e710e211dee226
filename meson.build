project(
  'tsss',
  'cpp',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'cpp_std=c++17', 'warning_level=2'],
)

py = import('python').find_installation(pure: false)
headers = include_directories('csrc/include')
threads = dependency('threads')

# The linker keeps the first copy of an inline function that it meets. So the levels are listed
# from the most portable up, and no level calls code that needs a later one.
levels = [['baseline', []]]
core_args = ['-DTSSS_VERSION="@0@"'.format(meson.project_version())]
if host_machine.cpu_family() == 'x86_64'
  levels += [
    ['avx2', ['-mavx2', '-mfma']],
    ['avx512', ['-mavx2', '-mfma', '-mavx512f', '-mavx512dq', '-mavx512vl']],
  ]
  core_args += '-DTSSS_X86'
endif

# csrc/routines.hpp says why this is barely optimised.
bindings = static_library(
  'bindings',
  'csrc/bindings.cpp',
  cpp_args: core_args,
  include_directories: headers,
  dependencies: [dependency('pybind11'), py.dependency(), threads],
  override_options: ['optimization=g'],
  gnu_symbol_visibility: 'inlineshidden',
  pic: true,
)

kernels = []
foreach level : levels
  kernels += static_library(
    'kernels_' + level[0],
    'csrc/kernels.cpp',
    cpp_args: ['-DTSSS_LEVEL=' + level[0], '-fno-math-errno', '-ffp-contract=fast'] + level[1],
    include_directories: headers,
    dependencies: threads,
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

py.extension_module(
  '_core',
  'csrc/routines.cpp',
  cpp_args: ['-fno-math-errno'],
  include_directories: headers,
  dependencies: threads,
  link_whole: bindings,
  link_with: kernels,
  subdir: 'tsss',
  install: true,
)

caches = ['__pycache__']
foreach folder : ['_data', '_fit', '_geometry', '_model', '_model/families', '_model/priors',
                  '_posterior',
                  '_select', '_select/mesh', '_select/penalty', '_select/prior',
                  '_solve', '_store', '_util', 'cli', 'domain', 'io', 'io/cf',
                  'io/cortex', 'io/table']
  caches += folder / '__pycache__'
endforeach
install_subdir('src/tsss', install_dir: py.get_install_dir(), exclude_directories: caches)
install_subdir('csrc/include', install_dir: py.get_install_dir() / 'tsss')
