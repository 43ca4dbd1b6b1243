# The second test installs what the first has built.
packages = meson.current_build_dir() / 'packages'
foreach name, priority : {'package': -1, 'boot': -2}
  test(
    name,
    find_program(name + '.sh'),
    args: packages,
    suite: ['package', 'standalone'],
    priority: priority,
    is_parallel: false,
    timeout: 900,
  )
endforeach
