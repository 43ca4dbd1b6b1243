subdir('store')
subdir('supply')

frame_tests = ['batch', 'frame', 'log', 'worker']
if get_option('http').allowed() and dependency('libcurl', required: false).found()
  frame_tests += 'http'
endif
foreach name : frame_tests
  program = executable('daemon-' + name, name + '.c', dependencies: [daemon_dep, unit_dep])
  test(name, program, suite: 'daemon')
endforeach
