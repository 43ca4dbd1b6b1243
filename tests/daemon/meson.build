# Here and below, unit_dep also puts the stall guard on every event loop. These tests spend
# their time in the kernel, so optimizing them would only slow the build.
unguarded_unit_dep = unit_dep
unit_dep = declare_dependency(
  link_with: static_library('guarded-loop', 'guarded_loop.c', dependencies: [daemon_dep, unit_dep]),
  compile_args: '-O0',
  link_args: '-Wl,--wrap=event_base_dispatch,--wrap=event_base_loop',
  dependencies: unit_dep,
)

subdir('store')
subdir('supply')

has_http = daemon_args.contains('-DHAVE_HTTP=1')
names = ['batch', 'frame', 'log', 'simulate', 'stall_guard', 'worker'] + (has_http ? ['http'] : [])
foreach name : names
  program = executable(
    'daemon-' + name,
    name + '.c',
    link_args: name == 'log' ? '-Wl,--wrap=clock_gettime' : [],
    dependencies: [daemon_dep, unit_dep],
  )
  test(name, program, suite: 'daemon', timeout: 300)
endforeach

unit_dep = unguarded_unit_dep
