conformance = executable('raptorq', 'raptorq.c', dependencies: codec_dep)

foreach name : ['vectors', 'objects', 'rank']
  test(
    'raptorq-' + name,
    conformance,
    args: name,
    suite: 'conformance',
    workdir: meson.project_source_root(),
    timeout: 300,
  )
endforeach

test(
  'announcements',
  executable('announcements', 'announcements.c', dependencies: proto_dep),
  suite: 'conformance',
  workdir: meson.project_source_root(),
  timeout: 300,
)
