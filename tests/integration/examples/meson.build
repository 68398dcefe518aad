example_party = static_library('party', 'party.c', dependencies: test_support)

foreach name, example : example_programs
  test('example-' + name,
    executable('test-' + name, 'test-' + name + '.c',
      link_with: example_party, dependencies: [test_support, dependency('liburing')]),
    env: test_env + {'EXAMPLE': example.full_path()}, depends: test_depends + [example],
    suite: 'examples', timeout: 180)
endforeach

test('example-page', find_program('test-page.sh'),
  env: test_env + {
    'LIBSLUB': libslub_shared.full_path(),
    'SANITIZE': get_option('b_sanitize') == 'none' ? '' : '-fsanitize=' + get_option('b_sanitize'),
  },
  depends: test_depends + [libslub_shared], suite: 'examples', protocol: 'tap', timeout: 180)
