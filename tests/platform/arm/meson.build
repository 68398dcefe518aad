test('sequences', executable('test-sequences', 'test-sequences.c', dependencies: test_support),
  suite: 'unit')

if not meson.is_cross_build()
  test('arm', find_program('test-arm.sh'), protocol: 'tap',
    env: {'SOURCE_DIR': meson.project_source_root()},
    suite: ['arm', 'all'], timeout: 1500, kwargs: longest)
endif
