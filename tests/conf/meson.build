probe_library = static_library('probe', 'probe.c', dependencies: [conf_dep, unit_dep])

foreach name : ['arguments', 'file', 'manual', 'pattern', 'released', 'values']
  program = executable(
    'conf-' + name,
    name + '.c',
    c_args: '-DSOURCE_ROOT="@0@"'.format(meson.project_source_root()),
    link_with: probe_library,
    dependencies: [conf_dep, unit_dep],
  )
  test(name, program, suite: 'conf', timeout: 120)
endforeach

test('completion', find_program('completion.sh'), args: freshet, suite: 'conf', timeout: 120)
