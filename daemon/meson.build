daemon_sources = files(
  'code_choice.c',
  'log.c',
  'simulate.c',
  'text.c',
  'worker.c',
)

daemon_deps = [
  get_variable('conf_dep', []),
  proto_dep,
  simulation_dep,
  dependency('libevent_core', version: '>= 2.1'),
  dependency('libxxhash'),
  dependency('threads'),
]

daemon_args = []
foreach feature, library : {
  'systemd': 'libsystemd',
  'pcap': 'libpcap',
  'http': 'libcurl',
  'bundles': 'libarchive',
  'json': 'jansson',
}
  found = dependency(library, required: get_option(feature))
  daemon_deps += found
  daemon_args += '-DHAVE_@0@=@1@'.format(feature.to_upper(), found.found().to_int())
endforeach

daemon_dep = declare_dependency(
  link_with: static_library(
    'daemon',
    daemon_sources,
    c_args: daemon_args,
    include_directories: root_include,
    dependencies: daemon_deps,
  ),
  compile_args: daemon_args,
  include_directories: root_include,
  dependencies: daemon_deps,
)
