if not has_network_tests
  subdir_done()
endif

# Without sanitizers, since it runs before theirs have started.
inject = shared_module(
  'inject',
  'inject.c',
  name_prefix: '',
  dependencies: [dependency('dl'), dependency('threads')],
  override_options: ['b_sanitize=none'],
)

test(
  'faults',
  python,
  args: ['-B', files('checks.py')],
  env: environment + {'FRESHET_INJECT': inject.full_path()},
  depends: [freshet, inject],
  suite: 'faults',
  priority: 1,
  timeout: 900,
)
