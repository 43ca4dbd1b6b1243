# For the linters; tools/lan builds its own.
executable('impair', 'impair.c', build_by_default: false)

# The system's own comes first: a version manager's wrapper is slow to start.
python = find_program('/usr/bin/python3', 'python3')
environment = {
  'FRESHET': freshet.full_path(),
  'FRESHET_HAS_SYSTEMD': daemon_args.contains('-DHAVE_SYSTEMD=1').to_string(),
}

# The tests ask the program for its reports, and between them use every optional feature.
has_network_tests = false
foreach feature : ['BUNDLES', 'HTTP', 'JSON', 'PCAP']
  if not daemon_args.contains('-DHAVE_@0@=1'.format(feature))
    subdir_done()
  endif
endforeach
has_network_tests = true

foreach name : [
  'account',
  'addresses',
  'captures',
  'carousel',
  'codes',
  'damage',
  'delivery',
  'durability',
  'endings',
  'feedback',
  'firewalls',
  'hints',
  'hostile',
  'impaired',
  'interfaces',
  'keys',
  'mishaps',
  'model',
  'origin',
  'outage',
  'removal',
  'resumption',
  'send_errors',
  'service',
  'signals',
  'stalls',
  'status',
  'streams',
  'trust',
  'watch',
  'wire',
]
  test(
    name,
    python,
    args: ['-B', files(name + '.py')],
    env: environment,
    depends: freshet,
    suite: name == 'captures' ? 'conformance' : 'network',
    priority: 1, # they wait a lot, so they should not be left to the end
    timeout: 900,
  )
endforeach
