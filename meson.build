project(
  'freshet',
  'c',
  version: '1.0.0',
  license: 'MIT',
  meson_version: '>= 1.0.0',
  default_options: [
    'c_std=c11',
    'warning_level=2',
    'buildtype=debugoptimized',
    'b_ndebug=if-release',
  ],
)

cc = meson.get_compiler('c')
add_project_arguments(
  cc.get_supported_arguments(
    '-Wformat=2',
    '-Wmissing-prototypes',
    '-Wshadow',
    '-Wstrict-prototypes',
    '-Wundef',
    '-Wvla',
    '-Wwrite-strings',
  ),
  '-D_GNU_SOURCE',
  '-D_FILE_OFFSET_BITS=64',
  '-DFRESHET_VERSION="@0@"'.format(meson.project_version()),
  language: 'c',
)

if get_option('fuzz')
  fuzz_flags = ['-fsanitize=address,undefined,fuzzer-no-link', '-fno-sanitize-recover=all']
  add_project_arguments(fuzz_flags, language: 'c')
  add_project_link_arguments(fuzz_flags, language: 'c')
endif

if get_option('fuzz') or get_option('b_sanitize') != 'none'
  add_project_arguments('-DSANITIZED', language: 'c')
endif

root_include = include_directories('.')
libm = cc.find_library('m', required: false)

subdir('codec')
subdir('conf')
subdir('proto')
subdir('daemon')
subdir('systemd')
install_man('docs/freshet.1', 'docs/freshet.conf.5')
if get_option('tests').allowed()
  subdir('tests')
endif
