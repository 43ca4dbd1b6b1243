subdir('store')
subdir('supply')

built_features = []
foreach feature : ['systemd', 'pcap', 'http', 'json']
  if '-DHAVE_@0@=1'.format(feature.to_upper()) in daemon_args
    built_features += feature
  endif
endforeach

foreach name : ['batch', 'frame', 'log', 'simulate', 'worker'] + ('http' in built_features ? ['http'] : [])
  program = executable('daemon-' + name, name + '.c', dependencies: [daemon_dep, unit_dep])
  test(name, program, suite: 'daemon')
endforeach

foreach name : ['inputs', 'keys', 'network', 'service']
  test(
    name,
    find_program('python3'),
    args: ['-B', files(name + '.py')],
    env: {'FRESHET': freshet.full_path(), 'FRESHET_FEATURES': ' '.join(built_features)},
    depends: freshet,
    suite: 'daemon',
    timeout: 300,
  )
endforeach
