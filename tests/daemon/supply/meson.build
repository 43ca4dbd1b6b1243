rig = static_library('supply-rig', 'rig.c', dependencies: [daemon_dep, unit_dep])

foreach name, link_args : {
  'files': [],
  'filler': ['-Wl,--wrap=freshet_encoder_load'],
  'packing': ['-Wl,--wrap=library_load'],
  'watch': [],
}
  program = executable(
    name,
    name + '.c',
    link_whole: rig,
    link_args: link_args,
    dependencies: [daemon_dep, unit_dep],
  )
  test('supply-' + name, program, suite: 'daemon', timeout: 120)
endforeach
