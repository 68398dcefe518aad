heap_sources += files(
  'free.c', 'leaks.c', 'listing.c', 'map.c', 'objects.c', 'place.c', 'reach.c', 'whatis.c')
