heap_sources += files('leaks.c', 'listing.c', 'place.c', 'reach.c')
