install_man('libslub.7', 'libslub++.7', 'slubctl.1', 'slubd.8', 'slubd.conf.5')

# Each page of section 3, and the other calls that it describes.
foreach page, aliases : {
  'slub_alloc': ['slub_alloc_aligned', 'slub_alloc_node', 'slub_calloc', 'slub_realloc'],
  'slub_alloc_in': [],
  'slub_broadcast': [],
  'slub_cache_alloc': [
    'slub_cache_alloc_bulk', 'slub_cache_alloc_node', 'slub_cache_free', 'slub_cache_free_bulk'],
  'slub_cache_create': ['slub_cache_close', 'slub_cache_destroy', 'slub_cache_set_limit',
    'slub_cache_shrink'],
  'slub_cache_reserve': ['slub_cache_regions'],
  'slub_channel_open': ['slub_channel_close', 'slub_channel_count', 'slub_channel_create',
    'slub_channel_destroy', 'slub_channel_fd', 'slub_channel_shutdown'],
  'slub_claim': ['slub_ack', 'slub_nack'],
  'slub_connect': ['slub_disconnect', 'slub_heap_of', 'slub_set_timeout'],
  'slub_free': ['slub_usable_size'],
  'slub_hold': ['slub_release'],
  'slub_last_error': [],
  'slub_map_get': ['slub_map_count', 'slub_map_next', 'slub_map_release'],
  'slub_map_open': ['slub_map_close', 'slub_map_destroy'],
  'slub_map_set': ['slub_map_delete', 'slub_map_put'],
  'slub_offset_of': ['slub_at'],
  'slub_publish': ['slub_lookup', 'slub_object_open'],
  'slub_report': [],
  'slub_send': ['slub_channel_id', 'slub_channel_peek', 'slub_receive', 'slub_send_to'],
  'slub_set_name': [],
  'slub_sheaf_new': ['slub_sheaf_alloc', 'slub_sheaf_alloc_bulk', 'slub_sheaf_destroy',
    'slub_sheaf_flush', 'slub_sheaf_free', 'slub_sheaf_free_bulk', 'slub_sheaf_refill'],
  'slub_start': ['slub_socket_path'],
  'slub_take': ['slub_free_ref', 'slub_give', 'slub_give_ref', 'slub_peek', 'slub_ref_of',
    'slub_self'],
}
  install_man(page + '.3')
  foreach alias : aliases
    install_symlink(alias + '.3',
      pointing_to: page + '.3', install_dir: get_option('mandir') / 'man3', install_tag: 'man')
  endforeach
endforeach
