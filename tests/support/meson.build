unit_dep = declare_dependency(
  link_with: static_library('unit', 'unit.c', include_directories: root_include, dependencies: check),
  include_directories: root_include,
  dependencies: [check, libm],
)
