example_party = static_library('party', 'party.c', dependencies: test_support)

foreach name, example : example_programs
  program = executable('test-' + name, 'test-' + name + '.c',
    link_with: example_party, dependencies: [test_support, dependency('liburing')])
  env = test_env + {'EXAMPLE': example.full_path()}
  test('example-' + name, program,
    env: env, depends: test_depends + [example], suite: 'examples', timeout: 180)
  if name == 'pool'
    test('example-pool-kills', program, args: '*surviving*',
      env: env + {'KILLS': get_option('b_sanitize') == 'none' ? '10000' : '1000'},
      depends: test_depends + [example],
      suite: ['examples', 'all'], timeout: 600)
  endif
endforeach

test('example-page', find_program('test-page.sh'),
  env: test_env + {
    'LIBSLUB': libslub_shared.full_path(),
    'SANITIZE': get_option('b_sanitize') == 'none' ? '' : '-fsanitize=' + get_option('b_sanitize'),
  },
  depends: test_depends + [libslub_shared], suite: 'examples', protocol: 'tap', timeout: 180)
