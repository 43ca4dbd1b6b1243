# NAME.c defines LLVMFuzzerTestOneInput, and NAME.dict, if there is one, holds words to try.
fuzz_targets = {
  'bundle': daemon_dep,
  'byteranges': daemon_dep,
  'fdt': proto_dep,
  'finished': daemon_dep,
  'frame': daemon_dep,
  'history': proto_dep,
  'keys': daemon_dep,
  'matrix': codec_dep,
  'packet': proto_dep,
  'pattern': conf_dep,
  'queue': daemon_dep,
  'receiver': world_dep,
  'seal': proto_dep,
  'sender': world_dep,
  'settings': conf_dep,
  'staging': daemon_dep,
  'statement': proto_dep,
}

fuzz_programs = []
foreach name, needs : fuzz_targets
  fuzz_programs += executable(
    'fuzz-' + name,
    name + '.c',
    link_args: '-fsanitize=fuzzer',
    dependencies: needs,
  )
endforeach
fuzz_programs += executable('fuzz-seeds', 'seeds.c', 'seeds_sessions.c', dependencies: world_dep)
alias_target('fuzzers', fuzz_programs)
