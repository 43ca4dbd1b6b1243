proto_sources = files(
  'counters.c',
)

proto_deps = [
  codec_dep,
  dependency('expat'),
  dependency('libcrypto', version: '>= 3.0'),
  dependency('zlib'),
  libm,
]

proto_dep = declare_dependency(
  link_with: static_library(
    'proto',
    proto_sources,
    include_directories: root_include,
    dependencies: proto_deps,
  ),
  include_directories: root_include,
  dependencies: proto_deps,
)
