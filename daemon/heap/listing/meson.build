heap_sources += files('free.c', 'listing.c', 'map.c', 'objects.c', 'place.c')
