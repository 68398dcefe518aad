/* Where the parts of a map's table lie. */
#include "map/map.h"

/* Returns the table's size, and with `table` also sets the map's pointers into it. */
static uint64_t table_lay_out(struct map *map, char *table)
{
	uint64_t slots = (uint64_t)map->capacity + 1;
	uint64_t buckets = sizeof(struct map_header) + slots * sizeof(struct map_node);
	uint64_t end = buckets + map->capacity * sizeof(*map->buckets);

	map->levels = 0;
	do {
		map->deadlines[map->levels] = table ? (void *)(table + end) : NULL;
		end += map_level_size(map->capacity, map->levels) * sizeof(uint64_t);
	} while (map_level_size(map->capacity, map->levels++) > 1);
	end = round_up(end, SHM_LINE_SIZE);
	if (table) {
		map->header = (void *)table;
		map->nodes = (void *)(map->header + 1);
		map->buckets = (void *)(table + buckets);
		map->marks = (void *)(table + end);
	}
	return end + slots;
}

uint32_t map_pages(uint32_t capacity)
{
	return (uint32_t)div_round_up(table_lay_out(&(struct map){ .capacity = capacity }, NULL),
				      SHM_PAGE_SIZE);
}

void map_locate(struct map *map, uint32_t page)
{
	table_lay_out(map, map->view->rings + (size_t)page * SHM_PAGE_SIZE);
}

void map_format(const struct map *map, uint64_t first_version)
{
	store_relaxed(&map->header->free, 1);
	store_relaxed(&map->header->versions, first_version);
}
