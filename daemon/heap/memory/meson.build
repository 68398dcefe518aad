heap_sources += files(
  'admission.c', 'arena.c', 'backing.c', 'buddy.c', 'cgroup.c', 'gauge.c', 'hugetlb.c', 'shortage.c')
