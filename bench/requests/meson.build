# One program for each transport, all from main.c.
transports = {'slubd': [bench_daemon, libslub], 'socket': []}

zeromq = dependency('libzmq', required: false, include_type: 'system')
if zeromq.found()
  transports += {'zeromq': zeromq}
endif

foreach name, needs : transports
  executable('requests-' + name, 'main.c', name + '.c',
    c_args: bench_args,
    dependencies: [needs, bench_support])
endforeach

foreach name : ['claims', 'deaths']
  executable('requests-' + name, name + '.c',
    c_args: bench_args,
    dependencies: [bench_daemon, bench_support, libslub])
endforeach
