subdir('store')
subdir('supply')

has_http = daemon_args.contains('-DHAVE_HTTP=1')
foreach name : ['batch', 'frame', 'log', 'simulate', 'worker'] + (has_http ? ['http'] : [])
  program = executable(
    'daemon-' + name,
    name + '.c',
    link_args: name == 'log' ? '-Wl,--wrap=clock_gettime' : [],
    dependencies: [daemon_dep, unit_dep],
  )
  test(name, program, suite: 'daemon', timeout: 300)
endforeach
