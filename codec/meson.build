gf256_tables = custom_target(
  output: 'gf256_tables.c',
  command: [find_program('python3'), files('gf256_tables.py')],
  capture: true,
)

kernel_sources = files(
  'kernels.c',
  'kernels/avx2.c',
  'kernels/avx512.c',
  'kernels/gfni.c',
  'kernels/neon.c',
  'kernels/plain.c',
  'kernels/ssse3.c',
)

codec_sources = files(
  'buffer.c',
  'code.c',
  'codes/cyclic.c',
  'codes/draw.c',
  'codes/lt_hamming.c',
  'codes/matrix.c',
  'codes/mfss.c',
  'codes/none.c',
  'codes/parity.c',
  'codes/random_linear.c',
  'codes/raptor.c',
  'codes/raptor_tables.c',
  'codes/raptorq.c',
  'codes/raptorq_tables.c',
  'codes/reed_solomon.c',
  'decoder.c',
  'dense.c',
  'encoder.c',
  'pages.c',
  'partition.c',
  'peel.c',
  'planner.c',
  'precode.c',
  'rebuild.c',
  'schedule.c',
  'strategy.c',
)

codec_library = static_library(
  'codec',
  codec_sources,
  kernel_sources,
  gf256_tables,
  c_args: '-fno-lto', # objcopy, below, needs machine code
  include_directories: root_include,
  gnu_symbol_visibility: 'hidden',
  pic: true,
)
codec_dep = declare_dependency(
  link_with: codec_library,
  include_directories: root_include,
  dependencies: libm,
)

is_sanitized = get_option('fuzz') or get_option('b_sanitize') != 'none'
libfreshet_shared = shared_library(
  'freshet',
  link_whole: codec_library,
  dependencies: libm,
  version: '1.0.0', # of the binary interface, not of the release
  override_options: ['b_lundef=' + (not is_sanitized).to_string()],
  install: true,
  install_tag: 'library',
)

# An archive hides nothing, so names like buffer_free() would clash with its user's. They can be
# made local once the objects are joined into one.
joined_object = custom_target(
  input: codec_library,
  output: 'joined.o',
  command: [
    cc.cmd_array(),
    ['-r', '-nostdlib', '-Wl,--force-group-allocation,--whole-archive'],
    ['@INPUT@', '-o', '@OUTPUT@'],
  ],
)
public_object = custom_target(
  input: joined_object,
  output: 'freshet.o',
  command: [find_program('objcopy'), '-w', '--keep-global-symbol=freshet_*', '@INPUT@', '@OUTPUT@'],
)
libfreshet_static = static_library('freshet', public_object, install: true, install_tag: 'library')

install_headers('freshet.h')
import('pkgconfig').generate(
  libfreshet_shared,
  description: 'Erasure codes on one inactivation solver',
  libraries_private: libm,
)

simulation_dep = declare_dependency(
  link_with: static_library('simulation', 'simulation.c', dependencies: codec_dep),
  dependencies: codec_dep,
)
