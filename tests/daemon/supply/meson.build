rig = static_library('supply-rig', 'rig.c', dependencies: [daemon_dep, unit_dep])

foreach name, link_args : {
  'block_encoder': ['-Wl,--wrap=freshet_encoder_load'],
  'files': [],
  'order': [],
  'packing': ['-Wl,--wrap=library_load'],
  'removal': ['-Wl,--wrap=close,--wrap=fsync,--wrap=mkdir,--wrap=rename,--wrap=renameat2,--wrap=unlinkat'],
  'unseen': [
    '-Wl,--wrap=file_system_of,--wrap=inotify_add_watch,--wrap=lease_take,--wrap=open64',
    '-Wl,--wrap=visible_writers_have',
  ],
  'watch': [],
}
  program = executable(
    name,
    name + '.c',
    link_whole: rig,
    link_args: link_args + ['-Wl,--wrap=worker_submit,--wrap=clock_gettime'],
    dependencies: [daemon_dep, unit_dep],
  )
  test('supply-' + name, program, suite: 'daemon', timeout: 120)
endforeach
