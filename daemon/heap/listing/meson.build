heap_sources += files('free.c', 'leaks.c', 'listing.c', 'place.c', 'reach.c')
