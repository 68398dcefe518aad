stored_dependencies = [test_support, libslub, proto, shm]
stored_library = static_library('stored',
  'contents.c', 'control.c', 'manager.c', 'snapshot.c', 'variety.c',
  dependencies: stored_dependencies)

foreach name : ['check', 'fixture', 'refusal', 'scribble', 'upgrade']
  exe = executable('test-' + name, 'test-' + name + '.c',
    name == 'fixture' ? ['pools.c', 'structures.c'] : [],
    link_with: stored_library,
    dependencies: [stored_dependencies, name == 'upgrade' ? heap : []])
  test(name, exe, env: test_env, depends: test_depends, suite: 'stored', timeout: 120)
endforeach

# For `regenerate` with the library of 0.1.0, which lacks the calls of those two files.
executable('fixture-format-1', 'test-fixture.c', link_with: stored_library,
  dependencies: stored_dependencies, build_by_default: false)

# For the rigs, which have no libslub.so of the build tree.
fixture_static = executable('fixture-static', 'test-fixture.c',
  objects: stored_library.extract_all_objects(recursive: false),
  dependencies: [test_support, libslub_static, proto, shm])
