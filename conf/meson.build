conf_needs = [codec_dep, dependency('libconfig'), libm]
conf_library = static_library(
  'conf',
  'endpoint.c',
  'load.c',
  'pattern.c',
  'quantity.c',
  'rules.c',
  'settings.c',
  'table.c',
  'text.c',
  'tidy.c',
  'value.c',
  include_directories: root_include,
  dependencies: conf_needs,
)
conf_dep = declare_dependency(
  link_with: conf_library,
  include_directories: root_include,
  dependencies: conf_needs,
)

examples_dir = get_option('datadir') / 'doc/freshet/examples'
install_data('receiver.conf', 'sender.conf', install_dir: examples_dir)
install_data(
  'completion.bash',
  install_dir: get_option('datadir') / 'bash-completion/completions',
  rename: 'freshet',
)
