daemon_sources = files(
  'code_choice.c',
  'code_worker.c',
  'finished.c',
  'history_file.c',
  'inode.c',
  'io.c',
  'keys.c',
  'library.c',
  'log.c',
  'receive.c',
  'reloader.c',
  'runtime_directory.c',
  'send.c',
  'service.c',
  'simulate.c',
  'phrase.c',
  'stall_guard.c',
  'thread.c',
  'worker.c',
  'writer_thread.c',
  'net/address.c',
  'net/batch.c',
  'net/frame.c',
  'net/link.c',
  'net/listener.c',
  'net/overflow.c',
  'net/reply.c',
  'net/snmp.c',
  'net/tx_socket.c',
  'net/udp.c',
  'status/diagnosis.c',
  'status/manager.c',
  'status/metrics.c',
  'status/notices.c',
  'status/progress.c',
  'status/summary.c',
  'status/view.c',
)
subdir('store')
subdir('supply')

feature_sources = {
  'pcap': files('net/capture.c'),
  'http': files('http/client.c', 'http/request.c', 'http/byteranges.c'),
  'json': files('status/discovery.c', 'status/query.c', 'status/json_report.c', 'status/server.c'),
}

daemon_deps = [
  conf_dep,
  proto_dep,
  simulation_dep,
  dependency('dl'),
  dependency('libevent_core', version: '>= 2.1'),
  dependency('libevent_extra'),
  dependency('threads'),
]

daemon_args = []

# Where xxHash can choose wider vectors at run time, it is asked to.
dispatches = meson.get_compiler('c').has_function(
  'XXH3_64bits_dispatch',
  prefix: '#include <xxh_x86dispatch.h>',
  dependencies: xxhash,
)
daemon_args += '-DHAVE_XXHASH_DISPATCH=@0@'.format(dispatches.to_int())

foreach feature, library : {
  'systemd': 'libsystemd',
  'pcap': 'libpcap',
  'http': 'libcurl',
  'bundles': 'libarchive',
  'json': 'jansson',
}
  # libcurl 7.87 is the first that can leave a name look-up behind.
  found = dependency(library, required: get_option(feature), version: feature == 'http' ? '>= 7.87' : [])
  # These two are opened at run time (library.h), so only their headers are needed here.
  is_loaded_on_demand = feature in ['http', 'bundles']
  daemon_deps += is_loaded_on_demand ? found.partial_dependency(compile_args: true) : found
  daemon_args += '-DHAVE_@0@=@1@'.format(feature.to_upper(), found.found().to_int())
  if found.found()
    daemon_sources += feature_sources.get(feature, [])
  endif
endforeach

daemon_dep = declare_dependency(
  link_with: static_library(
    'daemon',
    daemon_sources,
    c_args: daemon_args,
    # Optimizing instrumented code takes long, and the daemon's own is not where the time goes.
    override_options: is_sanitized ? ['optimization=0'] : [],
    include_directories: root_include,
    dependencies: daemon_deps,
  ),
  compile_args: daemon_args,
  include_directories: root_include,
  dependencies: daemon_deps,
)

freshet = executable('freshet', 'main.c', dependencies: daemon_dep, install: true)
