heap_sources += files('admission.c', 'arena.c', 'backing.c', 'buddy.c', 'hugetlb.c',
  'placement.c')
