foreach name : ['answers', 'matrix', 'simulation']
  test(
    'codec-' + name,
    executable(name, name + '.c', dependencies: [simulation_dep, unit_dep]),
    suite: 'unit',
    timeout: 300,
  )
endforeach

test(
  'codec-reference',
  find_program('reference.py'),
  args: files('answers.inc'),
  suite: 'conformance',
  timeout: 300,
)
