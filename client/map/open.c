/* Opening and ending maps. */
#include "client/map/handle.h"

slub_map *slub_map_open(slub_heap *heap, const char *name, size_t capacity, size_t max_bytes,
			unsigned flags)
{
	Slubd__Request *request = REQUEST(MAP_OPEN, map_open, .capacity = capacity,
					  .max_bytes = max_bytes, .evicts = !!(flags & SLUB_EVICT));
	AUTO_REPLY Slubd__Reply *reply = NULL;
	int error = name_prepare(heap, name, &request->map_open->name);

	if (!error && flags & ~(unsigned)SLUB_EVICT)
		error = error_bad_flags();
	if (!error && !RING_SUPPORTED)
		error = error_note(
			-ENOSYS,
			"maps need a compare-and-swap of 16 bytes, which this architecture lacks");
	error = error ?: identity_ensure(heap, 0);
	error = error ?: rpc_call(heap, request, SLUBD__REPLY__BODY_MAP, &reply, NULL);
	if (error)
		return null_with(error);

	const Slubd__MapOpened *opened = reply->map;
	uint32_t index = opened->index % SHM_MAX_CHANNELS;
	struct slub_map *map = malloc(sizeof(*map));

	if (!map)
		return null_with(error_note(-ENOMEM, "no memory is left for a map's handle"));
	*map = (struct slub_map){
		.slot = { .heap = heap, .handle.index = index, .handle.serial = opened->serial },
		.table = { .view = &heap->view,
			   .access = &map_client_access,
			   .holder = map_holder(index, opened->serial),
			   .capacity = opened->capacity },
		.seed = opened->seed,
		.max_bytes = opened->max_bytes ?: UINT64_MAX,
		.evicts = opened->evicts,
	};
	map_locate(&map->table, opened->page);
	channel_link(&map->slot);
	return map;
}

void slub_map_close(slub_map *map)
{
	if (map)
		slub_channel_close(&map->slot);
}

int slub_map_destroy(slub_map *map)
{
	if (!map)
		return error_no_map();

	Slubd__ChannelId *id =
		MESSAGE(Slubd__ChannelId, channel_id, .index = map->slot.handle.index,
			.serial = map->slot.handle.serial);
	const Slubd__Request *request = REQUEST(MAP_DESTROY, map_destroy, .slot = id);
	struct slub_heap *heap = map->slot.heap;
	int error = heap_check_not_cut_off(heap) ?: rpc_command(heap, request, NULL);

	if (!error)
		slub_map_close(map);
	return error;
}
