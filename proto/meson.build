proto_sources = files(
  'compress.c',
  'counters.c',
  'entry.c',
  'fdt_element.c',
  'fdt_read.c',
  'fdt_schema.c',
  'fdt_write.c',
  'fec.c',
  'lct.c',
  'location.c',
  'protection.c',
  'seal.c',
  'signature.c',
  'vote.c',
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
