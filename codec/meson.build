codec_sources = files(
  'codes/raptorq_tables.c',
  'gf256.c',
  'partition.c',
)

codec_dep = declare_dependency(
  link_with: static_library('codec', codec_sources, include_directories: root_include),
  include_directories: root_include,
)
