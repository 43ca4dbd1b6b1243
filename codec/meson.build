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
  'codes/dense.c',
  'codes/draw.c',
  'codes/lt_hamming.c',
  'codes/matrix.c',
  'codes/matrix_failure.c',
  'codes/mfss.c',
  'codes/none.c',
  'codes/parity.c',
  'codes/raptor.c',
  'codes/raptor_tables.c',
  'codes/raptorq.c',
  'codes/raptorq_tables.c',
  'codes/reed_solomon.c',
  'decoder.c',
  'dense.c',
  'encoder.c',
  'partition.c',
  'peel.c',
  'planner.c',
  'precode.c',
  'rebuild.c',
  'reception.c',
  'schedule.c',
  'status.c',
  'strategy.c',
)

libfreshet = both_libraries(
  'freshet',
  codec_sources,
  kernel_sources,
  gf256_tables,
  include_directories: root_include,
  dependencies: libm,
  gnu_symbol_visibility: 'hidden',
  version: '1.0.0', # of the binary interface, not of the release
  override_options: ['b_lundef=' + (get_option('b_sanitize') == 'none').to_string()],
  install: true,
  install_tag: 'library',
)
install_headers('freshet.h')
import('pkgconfig').generate(libfreshet, description: 'Erasure codes on one inactivation solver')

codec_dep = declare_dependency(
  link_with: libfreshet.get_static_lib(),
  include_directories: root_include,
  dependencies: libm,
)

simulation_dep = declare_dependency(
  link_with: static_library('simulation', 'simulation.c', dependencies: codec_dep),
  dependencies: codec_dep,
)
