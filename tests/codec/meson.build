fixture_dep = declare_dependency(
  link_with: static_library('fixture', 'fixture.c', dependencies: [codec_dep, unit_dep]),
  dependencies: [codec_dep, unit_dep, dependency('threads')],
)

# ./run turns this off elsewhere. Here it shows a read of working space that was never written.
dirty_memory = {'MALLOC_PERTURB_': '165'}

foreach name : ['library', 'memory', 'partition', 'rank', 'released', 'solver']
  wraps = name == 'memory' ? ['-Wl,--wrap=aligned_alloc,--wrap=calloc,--wrap=malloc'] : []
  test(
    'codec-' + name,
    executable(name, name + '.c', dependencies: fixture_dep, link_args: wraps),
    env: dirty_memory,
    suite: 'unit',
    timeout: 300,
  )
endforeach

test(
  'codec-kernels',
  executable('kernels', 'kernels.c', dependencies: codec_dep),
  suite: 'unit',
  timeout: 300,
)

test(
  'codec-neon',
  find_program('neon.sh'),
  args: [meson.project_source_root(), files('kernels.c'), kernel_sources, gf256_tables],
  suite: ['unit', 'standalone'],
  timeout: 300,
)

# For the linters; the next test builds it against the installed library.
executable(
  'roundtrip',
  '../../codec/examples/roundtrip.c',
  include_directories: '../../codec',
  dependencies: codec_dep,
  build_by_default: false,
)

instrumentation = get_option('b_coverage') ? ['--coverage'] : []
if get_option('b_sanitize') != 'none'
  instrumentation += '-fsanitize=' + get_option('b_sanitize')
endif
test(
  'codec-install',
  find_program('install.sh'),
  args: [
    meson.project_build_root(),
    files('../../codec/examples/roundtrip.c'),
    cc.cmd_array(),
    instrumentation,
  ],
  depends: [libfreshet_shared, libfreshet_static],
  suite: 'unit',
  timeout: 300,
)

foreach name : ['answers', 'failure', 'matrix', 'simulation']
  test(
    'codec-' + name,
    executable(name, name + '.c', dependencies: [simulation_dep, unit_dep]),
    env: dirty_memory,
    suite: 'unit',
    timeout: 300,
  )
endforeach

test(
  'codec-reference',
  find_program('reference.py'),
  args: files('answers.inc'),
  suite: ['conformance', 'standalone'],
  timeout: 300,
)
