store_rig = static_library('store-rig', 'rig.c', 'transfers.c', dependencies: [daemon_dep, unit_dep])

# Each test, and the calls that it watches.
store_tests = {
  'bundles': [],
  'content': ['freshet_decoder_plan', 'worker_drain'],
  'disk': ['fdatasync', 'fstatfs64', 'fsync', 'pwritev64', 'renameat2', 'syncfs'],
  'durability': [
    'close',
    'fdatasync',
    'fstatfs64',
    'fsync',
    'openat64',
    'posix_fadvise64',
    'renameat2',
    'sync_file_range',
    'syncfs',
  ],
  'folding': ['fdopendir', 'fstatat64', 'fstatfs64', 'mkdirat', 'openat64', 'unlinkat'],
  'formats': [],
  'handover': ['fdatasync', 'fsync', 'pthread_cond_timedwait', 'renameat2', 'syncfs'],
  'names': [],
  'order': ['fsync', 'pread64', 'renameat2'],
  'place': ['fchmod', 'fchown', 'fstat64', 'fstatvfs64', 'pwritev64', 'renameat', 'renameat2'],
  'resume': [],
  'rollback': [],
  'streams': [],
}

foreach name, wrapped : store_tests
  wraps = []
  foreach function : wrapped
    wraps += '-Wl,--wrap=' + function
  endforeach
  test(
    'store-' + name,
    executable(
      name,
      name + '.c',
      link_whole: store_rig,
      link_args: wraps,
      dependencies: [daemon_dep, unit_dep, dependency('libarchive', required: false)],
    ),
    suite: 'unit',
    timeout: 300,
  )
endforeach
