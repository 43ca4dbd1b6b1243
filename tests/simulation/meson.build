world_dep = declare_dependency(
  link_with: static_library('world', 'crowd.c', 'cubic.c', 'disk.c', 'flight.c', 'link.c', 'random_link.c', 'sample_tree.c', 'sender_files.c', 'world.c', dependencies: proto_dep),
  dependencies: proto_dep,
)

foreach name : ['account', 'account_property', 'alarm', 'announcements', 'backlog', 'carousel', 'cubic_model', 'feedback', 'hostile', 'link_model', 'one_way', 'order', 'outage', 'rate', 'replay', 'service', 'setbacks', 'slow_port']
  test(
    name,
    executable('simulation-' + name, name + '.c', dependencies: [unit_dep, world_dep]),
    suite: 'simulation',
    priority: name == 'feedback' ? 3 : 0, # the longest, which would otherwise end alone
    timeout: 300,
  )
endforeach

test(
  'segments',
  executable(
    'simulation-segments',
    'segments.c',
    link_args: '-Wl,--wrap=scheme_by_id,--wrap=scheme_by_name',
    dependencies: [unit_dep, world_dep],
  ),
  suite: 'simulation',
)
