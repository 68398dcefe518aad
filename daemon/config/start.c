/* Predicts, for --check-config, whether a start with this configuration would fail on this machine
 * and for this account. It opens no heap and leaves no file behind. */
#include "base/clock.h"
#include "base/size.h"
#include "daemon/config/file.h"
#include "daemon/config/parser.h"
#include "daemon/heap/create.h"
#include "daemon/heap/memory/admission.h"
#include "daemon/heap/store/directory.h"
#include "daemon/network/settings.h"
#include "daemon/util/log.h"
#include "proto/call.h"
#include "proto/socket-path.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <linux/capability.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>

#define DAEMON_TIMEOUT (5 * SECOND)

struct plan {
	const struct parser *parser;
	struct storage
		storage; /* only its settings, with the defaults filled in, and its topology */
	bool is_stored;
	bool is_on_disk;
	/* The reserves must fit each of these, as well as the heap. */
	uint64_t disk_bytes;
	uint64_t memory_bytes;
	uint64_t lockable_bytes; /* for those of DMA caches */
};

/* Puts the file and the line of `key` before the failure's text, if the file set that key. */
static int plan_blame(const struct plan *plan, const char *key, int error, struct failure *failure)
{
	const struct parser *parser = plan->parser;
	ptrdiff_t at = key_find(daemon_keys, key) - daemon_keys;

	if (parser->is_option[at])
		return error;
	return config_file_blame(parser->config->file, parser->lines[at], error, failure);
}

/* Returns -1 with errno unless this account can create files in the directory. */
static int directory_try(const char *path, int mode)
{
	AUTO_CLOSE int fd = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);

	return fd < 0 ? -1 : faccessat(fd, ".", mode | W_OK | X_OK, AT_EACCESS);
}

static int socket_check(const struct config *config, struct failure *failure)
{
	const char *path = socket_path_chosen(config->socket);
	struct sockaddr_un address;
	struct stat status;

	if (!path)
		return socket_path_of_user(&address, false, failure) == -EACCES ? -EACCES : 0;
	if (socket_path_set(&address, path, failure))
		return -EINVAL;
	if (lstat(path, &status) == 0 && !S_ISSOCK(status.st_mode))
		return fail(failure, -ENOTSOCK, "%s exists and is not a socket", path);
	if (path[strlen(path) - 1] == '/')
		return fail(failure, -EISDIR, "the socket %s must not end with '/'", path);
	if (directory_try(dirname(address.sun_path), 0) < 0)
		return fail(failure, -errno, "cannot create the socket %s: %m", path);
	return 0;
}

static bool process_is_capable(unsigned capability)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = { 0 };

	return syscall(SYS_capget, &header, sets) == 0 &&
	       sets[CAP_TO_INDEX(capability)].effective & 1U << capability % 32;
}

static int group_check(gid_t group, struct failure *failure)
{
	if (group == GROUP_NONE || group == getegid() || group_member(group) ||
	    process_is_capable(CAP_CHOWN))
		return 0;
	return fail(failure, -EPERM,
		    "cannot give the socket to group %u, since this account is not a member",
		    group);
}

/* Tries the address but not its port, because systemd may hold that port for this very daemon. */
static int address_check(const char *address, struct failure *failure)
{
	struct endpoint endpoint;

	if (!address || endpoint_parse(&endpoint, address, failure))
		return 0;

	AUTO_CLOSE int fd = socket(endpoint.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);

	/* The port is at the same place in both families. */
	endpoint.v4.sin_port = 0;
	if (fd < 0 || bind(fd, &endpoint.any, endpoint.length) < 0)
		return fail(failure, -errno, "cannot listen on %s: %m", address);
	return 0;
}

/* Tests the file system in a scratch directory, since a daemon may be using the heap's. */
static int file_system_try(const char *place, const char *path, struct failure *failure)
{
	char scratch[PATH_MAX + sizeof("/.slubd-check.XXXXXX")];

	snprintf(scratch, sizeof(scratch), "%.*s/.slubd-check.XXXXXX", PATH_MAX, place);
	if (!mkdtemp(scratch))
		return fail(failure, -errno, "cannot use the directory %s: %m", path);

	AUTO_CLOSE int directory = open(scratch, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	int error = directory < 0 ? fail(failure, -errno, "cannot use the directory %s: %m", path)
				  : directory_check(directory, path, failure);

	rmdir(scratch);
	return error;
}

static int backing_check(struct plan *plan, struct failure *failure)
{
	const char *path = plan->storage.settings.backing_dir;
	char other[PATH_MAX + sizeof(struct file_name)];
	struct statfs system;
	struct stat status;

	if (!path)
		return 0;
	snprintf(other, sizeof(other), "%s/%s", path, file_name(FILE_LEDGER).text);
	plan->is_stored = lstat(other, &status) == 0;
	snprintf(other, sizeof(other), "%s", path);

	bool is_new = lstat(path, &status) < 0 && errno == ENOENT;
	const char *existing = is_new ? dirname(other) : path;

	if (directory_try(existing, is_new ? 0 : R_OK) < 0 || statfs(existing, &system) < 0)
		return fail(failure, -errno, "cannot %s the directory %s: %m",
			    is_new ? "create" : "use", path);

	AUTO_CLOSE int directory = open(existing, O_PATH | O_CLOEXEC);
	int error = file_system_try(existing, path, failure);

	if (!error && plan->is_stored)
		error = directory_check_clean(directory, path, failure);
	if (error)
		return error;
	plan->is_on_disk = !file_is_in_memory(directory);
	/* A tmpfs without a limit reports no blocks. */
	if (!plan->is_stored && system.f_blocks)
		plan->disk_bytes =
			(geteuid() ? system.f_bavail : system.f_bfree) * (uint64_t)system.f_bsize;
	if (plan->disk_bytes < SHM_BLOCK_SIZE)
		return fail(failure, -ENOSPC, "the file system of %s is full", path);
	return 0;
}

/* Returns the bytes of the slabs for a reserve and its extra, as the heap would make them. The
 * count is clamped, because a reserve below 2^32 objects may still be more than 2^64 bytes. */
static uint64_t plan_reserve_bytes(const struct plan *plan, size_t cache)
{
	const struct config *config = plan->parser->config;
	const struct heap_settings *heap = &plan->storage.settings;
	struct geometry_rules rules = { (uint32_t)heap->size_classes, (uint32_t)heap->min_objects,
					(uint32_t)heap->min_order, (uint32_t)heap->max_order };
	uint64_t stride = create_stride(heap, &config->caches[cache].spec);
	struct geometry slab = geometry_of(&rules, stride);
	uint64_t reserve = MIN(config->caches[cache].reserve, SHM_MAX_SIZE / stride + 1);

	if (!reserve)
		return 0;

	uint64_t slabs =
		reserve / slab.objects + plan->storage.topology.cpu_count + SHM_RESERVE_STOPPED;

	return slabs * slab.pages * SHM_PAGE_SIZE +
	       round_up(reserve % slab.objects * stride, SHM_PAGE_SIZE);
}

/* Checks one cache's reserve of `own` bytes, and `total` with those before it, against a limit. */
static int reserves_fit(const char *name, uint64_t own, uint64_t total, uint64_t room,
			const char *limit, struct failure *failure)
{
	if (total <= room)
		return 0;
	if (own > room)
		return fail(failure, -ENOMEM,
			    "the reserve of the cache %s needs %s with its extra, but %s is %s",
			    name, size_format(own).text, limit, size_format(room).text);
	return fail(failure, -ENOMEM,
		    "the reserves up to the cache %s need %s together, with their extra, but %s is "
		    "%s",
		    name, size_format(total).text, limit, size_format(room).text);
}

static int caches_check(const struct plan *plan, struct failure *failure)
{
	const struct config *config = plan->parser->config;
	uint32_t nodes = plan->storage.topology.memory_node_count;
	uint64_t largest =
		(uint64_t)arena_share(plan->storage.settings.size >> SHM_PAGE_SHIFT, 0, nodes)
		<< SHM_PAGE_SHIFT;
	uint64_t total = 0, locked = 0;

	for (size_t at = 0; at < config->cache_count; at++) {
		const struct heap_cache_spec *spec = &config->caches[at].spec;
		const char *name = spec->name.bytes;
		uint64_t bytes = plan_reserve_bytes(plan, at);
		uint64_t dma_bytes = spec->flags & SHM_CACHE_DMA ? bytes : 0;
		int error = 0;

		total += bytes;
		locked += dma_bytes;
		if (spec->size > largest)
			error = fail(failure, -ENOMEM,
				     "the cache %s has objects of %s, but the heap's size is %s%s",
				     name, size_format(spec->size).text, size_format(largest).text,
				     nodes > 1 ? " on one node" : "");
		if (error ||
		    reserves_fit(name, bytes, total, plan->storage.settings.size, "the heap's size",
				 failure) ||
		    reserves_fit(name, bytes, total, plan->disk_bytes,
				 "the free space for backing-dir", failure) ||
		    reserves_fit(name, dma_bytes, locked, plan->lockable_bytes,
				 "the limit on locked memory (ulimit -l, LimitMEMLOCK=)",
				 failure) ||
		    reserves_fit(name, bytes, total, plan->memory_bytes,
				 "the memory of the machine or the cgroup", failure))
			return config_file_blame(config->file, config->caches[at].line, -ENOMEM,
						 failure);
	}
	return 0;
}

/* Finds the limits on memory. None applies to hugetlb pages, which are set aside already. Only the
 * limit on locked memory applies to a heap on a disk, since its other pages can be written out. */
static void plan_measure(struct plan *plan)
{
	const struct heap_settings *heap = &plan->storage.settings;
	struct failure ignored;
	struct gauge gauge;

	if (heap_settings_want_hugetlb(heap) && !create_check_hugetlb(&plan->storage, &ignored))
		return;
	if (!process_is_capable(CAP_IPC_LOCK))
		plan->lockable_bytes = soft_limit(RLIMIT_MEMLOCK);
	if (plan->is_on_disk)
		return;
	gauge_init(&gauge, "");
	gauge_measure(&gauge);
	plan->memory_bytes = gauge.lowest_limit;
}

static int start_check(struct plan *plan, struct failure *failure)
{
	const struct config *config = plan->parser->config;
	/* A configuration that names no socket may be a unit's, whose addresses systemd binds. */
	bool binds = socket_path_chosen(config->socket);
	struct ledger_constants constants;
	int error = plan_blame(plan, "socket", socket_check(config, failure), failure);

	error = error ?: plan_blame(plan, "group", group_check(config->group, failure), failure);
	if (!error && binds)
		error = plan_blame(plan, "listen", address_check(config->network.listen, failure),
				   failure);
	if (!error && binds)
		error = plan_blame(plan, "http", address_check(config->network.http, failure),
				   failure);
	error = error ?: plan_blame(plan, "backing-dir", backing_check(plan, failure), failure);
	if (!error && plan->storage.settings.hugepages == HUGEPAGES_REQUIRE)
		error = plan_blame(plan, "hugepages", create_check_hugetlb(&plan->storage, failure),
				   failure);
	/* A stored heap has a size and slabs of its own. */
	if (error || plan->is_stored)
		return error;
	plan_measure(plan);
	return create_plan(&plan->storage, config->heap.size == SETTING_UNSET && !plan->is_on_disk,
			   &constants, failure)
		       ?: caches_check(plan, failure);
}

/* Returns the heap's size in the daemon that a reload would reach, or 0 if none answers. */
static uint64_t running_heap_size(const struct config *config)
{
	int64_t deadline = clock_now() + DAEMON_TIMEOUT;
	AUTO_REPLY Slubd__Reply *reply = NULL;
	struct sockaddr_un address;
	struct failure ignored;
	uint64_t heap_id = 0;
	AUTO_CLOSE int fd = call_find(config->socket, &address, deadline, &ignored);

	if (fd < 0 || call_hello(fd, 0, &heap_id, deadline, &ignored) ||
	    call(fd, REQUEST_WITH(CENSUS, census), SLUBD__REPLY__BODY_STATISTICS, &reply, deadline,
		 &ignored))
		return 0;
	return reply->statistics->total_bytes;
}

/* A reload leaves sockets and files alone, so this only checks that the caches fit the heap. */
static int reload_check(struct plan *plan, struct failure *failure)
{
	const struct config *config = plan->parser->config;
	uint64_t running_size = running_heap_size(config);

	/* Under ExecReload=, systemd sets MAINPID but does not say where the socket is. */
	if (!running_size)
		return getenv("MAINPID") ? 0 : -ESRCH;
	if (config->heap.size == SETTING_UNSET || running_size > plan->storage.settings.size)
		plan->storage.settings.size = running_size;
	plan->disk_bytes = plan->memory_bytes = plan->lockable_bytes = UINT64_MAX;
	return caches_check(plan, failure);
}

int parser_check_start(const struct parser *parser, struct failure *failure)
{
	struct plan plan = { parser, .storage.settings = parser->config->heap,
			     .disk_bytes = UINT64_MAX, .memory_bytes = UINT64_MAX,
			     .lockable_bytes = UINT64_MAX };

	topology_read(&plan.storage.topology);
	if (heap_settings_complete(&plan.storage.settings, failure))
		return -EINVAL;
	if (!start_check(&plan, failure))
		return 0;
	if (reload_check(&plan, failure))
		return -EINVAL;
	log_warning("a reload will work, but a start with a new heap would not: %s", failure->text);
	return 0;
}
