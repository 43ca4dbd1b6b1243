if not has_network_tests
  subdir_done()
endif

# For the linters; library.py builds it against each release.
executable(
  'release-user',
  'user.c',
  include_directories: '../../codec',
  dependencies: codec_dep,
  build_by_default: false,
)

foreach name : ['library', 'mixed', 'scripts', 'stored']
  test(
    'releases-' + name,
    python,
    args: ['-B', files(name + '.py')],
    env: environment + {'FRESHET_CC': ' '.join(cc.cmd_array() + instrumentation)},
    depends: [freshet, libfreshet_shared],
    suite: 'releases',
    priority: 2,
    timeout: 900,
  )
endforeach
