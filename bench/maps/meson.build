# One program for each store, all from main.c.
stores = {
  'slubd': {'source': 'slubd.c', 'needs': [bench_daemon, libslub]},
  'memcached': {'source': 'memcached.c'},
}

if 'boost' in bench_drivers
  stores += {'boost': {'source': 'boost.cpp'}}
endif

lmdb = dependency('lmdb', required: false)
if lmdb.found()
  stores += {'lmdb': {'source': 'lmdb.c', 'needs': lmdb}}
endif

foreach name, store : stores
  executable('maps-' + name, 'main.c', store['source'],
    c_args: bench_args,
    cpp_args: [bench_args, '-DNDEBUG'],
    dependencies: [store.get('needs', []), bench_support])
endforeach

foreach name : ['eviction', 'probes']
  executable('maps-' + name, name + '.c',
    dependencies: [bench_daemon, bench_support, libslub, proto, cc.find_library('m')])
endforeach
