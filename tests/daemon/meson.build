subdir('store')
subdir('supply')

has_http = daemon_args.contains('-DHAVE_HTTP=1')
foreach name : ['batch', 'frame', 'log', 'simulate', 'worker'] + (has_http ? ['http'] : [])
  program = executable('daemon-' + name, name + '.c', dependencies: [daemon_dep, unit_dep])
  test(name, program, suite: 'daemon')
endforeach
