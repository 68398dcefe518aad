stored_dependencies = [test_support, libslub, proto, shm]
stored_library = static_library('stored', 'contents.c', 'control.c',
  dependencies: stored_dependencies)

foreach name : ['check', 'fixture', 'refusal', 'scribble']
  test(name,
    executable('test-' + name, 'test-' + name + '.c',
      link_with: stored_library, dependencies: stored_dependencies),
    env: test_env, depends: test_depends, suite: 'stored', timeout: 120)
endforeach
