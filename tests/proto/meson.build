foreach name : [
  'code_cache',
  'compress',
  'containers',
  'fdt',
  'fec',
  'feedback',
  'history',
  'interval_map',
  'lct',
  'location',
  'peer_record',
  'protection',
  'seal',
  'signature',
  'vote',
]
  test(
    'proto-' + name,
    executable(name, name + '.c', dependencies: [proto_dep, unit_dep]),
    suite: 'unit',
    timeout: 300,
  )
endforeach
