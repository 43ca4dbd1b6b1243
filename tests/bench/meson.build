lcrq = cc.find_library('lcrq', has_headers: 'lcrq.h', required: false)
executable(
  'bench-codec',
  'codec.c',
  'codec_yardstick.c',
  lcrq.found() ? 'codec_lcrq.c' : [],
  c_args: lcrq.found() ? '-DHAVE_LCRQ' : [],
  dependencies: [codec_dep, lcrq],
)
executable('bench-simulated-crowd', 'simulated_crowd.c', dependencies: world_dep)
executable('bench-link-model', 'link_model.c', dependencies: world_dep)
executable('bench-random-links', 'random_links.c', dependencies: world_dep)
