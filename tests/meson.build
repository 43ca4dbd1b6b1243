check = dependency('check', required: get_option('tests'))
if not check.found()
  subdir_done()
endif

subdir('support')
subdir('codec')
subdir('conformance')
subdir('conf')
subdir('proto')
subdir('simulation')
subdir('daemon')
subdir('network')
subdir('releases')
if get_option('fuzz')
  subdir('fuzz')
endif
subdir('bench')
subdir('service')
