#include "tests/platform/numa/guest.h"

#include "client/handle/object.h"
#include "shm/cpu-list.h"

#include <fcntl.h>
#include <linux/filter.h>
#include <linux/mempolicy.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#define BALANCING "/proc/sys/kernel/numa_balancing"
#define CGROUPS "/sys/fs/cgroup"

static const int memory_nodes[] = { 0, 1, 3 };

unsigned cpu_of_node(int node)
{
	return node ? (unsigned)node + 1 : 0;
}

int node_of(const void *address)
{
	int node;

	must(syscall(SYS_get_mempolicy, &node, NULL, 0, address, MPOL_F_NODE | MPOL_F_ADDR));
	return node;
}

const uint64_t *word_of(slub_heap *heap, const void *address)
{
	struct shm_object object = { 0 };

	object.offset = heap_offset(heap, address);
	assert_true(page_find(view_page(&heap->view, object.offset), object.offset, &object.index));
	return &heap->view.words[object.index];
}

void assert_placed(slub_heap *heap, unsigned cpu, int node)
{
	assert_int_equal(cpu_pin(cpu), cpu);

	void *small = got(slub_alloc(heap, 64, 0));
	char *large = got(slub_alloc(heap, 3 * MIB, 0));
	const struct shm_page *page = view_page(&heap->view, heap_offset(heap, small));

	assert_non_null(page);

	struct shm_list *list = view_list(&heap->view, page_cache(page), cpu);

	assert_int_equal(node_of(small), node);
	assert_int_equal(node_of(word_of(heap, small)), node);
	/* If the slab was there already, the daemon makes the list only now. */
	wait_until(load_acquire(&list->end));
	assert_int_equal(node_of(list), node);
	assert_int_equal(node_of(cpu_list_hint(list, list->end)), node);
	assert_int_equal(node_of(large), node);
	assert_int_equal(node_of(large + 3 * MIB - 1), node);
}

void assert_local_placement(struct slubd *slubd)
{
	slub_heap *heap = client_new(slubd);

	for (size_t at = 0; at < ARRAY_SIZE(memory_nodes); at++) {
		int other = memory_nodes[(at + 1) % ARRAY_SIZE(memory_nodes)];

		assert_placed(heap, cpu_of_node(memory_nodes[at]), memory_nodes[at]);

		void *remote = got(slub_alloc_node(heap, 200, 0, other));

		assert_int_equal(node_of(remote), other);
		assert_int_equal(node_of(word_of(heap, remote)), other);
	}
}

static json_object *node_report(const struct slubd *slubd, int node)
{
	json_object *nodes = json_member(slubctl_json(slubd, ARGS("meminfo")), "nodes");

	return json_find(nodes, "node", text_format("%d", node));
}

uint64_t node_number(const struct slubd *slubd, int node, const char *key)
{
	return json_number(node_report(slubd, node), key);
}

const char *node_text(const struct slubd *slubd, int node, const char *key)
{
	return json_text(node_report(slubd, node), key);
}

const char *shell(const char *command)
{
	const struct output *output = command_run(ARGS("/bin/sh", "-ec", command), NULL);

	if (output->status)
		fail_msg("%s: %s", command, output->err);
	return output->out;
}

static void pools_empty(void *unused)
{
	(void)unused;
	file_write("/proc/sys/vm/nr_hugepages", "0");
}

static bool pools_are_empty(void)
{
	AUTO_FREE char *pages = file_read("/proc/sys/vm/nr_hugepages");

	return pages[0] == '0';
}

void pools_offer(unsigned on_node_0, unsigned on_node_1, unsigned on_node_3)
{
	const unsigned pages[] = { on_node_0, on_node_1, on_node_3 };

	wait_until((pools_empty(NULL), pools_are_empty()));
	defer(pools_empty, NULL);
	for (size_t at = 0; at < ARRAY_SIZE(pages); at++)
		file_write(text_format("/sys/devices/system/node/node%d/hugepages/hugepages-2048kB/"
				       "nr_hugepages",
				       memory_nodes[at]),
			   "%u", pages[at]);
}

static void cgroup_remove(void *path)
{
	if (test_has_passed())
		wait_until(rmdir(path) == 0);
}

const char *cgroup_new(const char *file, const char *value)
{
	char *path = text_format(CGROUPS "/test-XXXXXX");

	assert_non_null(mkdtemp(path));
	defer(cgroup_remove, path);
	cgroup_set(path, file, value);
	return path;
}

void cgroup_set(const char *cgroup, const char *file, const char *value)
{
	file_write(text_format("%s/%s", cgroup, file), "%s", value);
}

static void cgroup_enter(const char *cgroup)
{
	cgroup_set(cgroup, "cgroup.procs", "0");
}

void cgroup_run(const char *cgroup, void (*body)(void *context), void *context)
{
	pid_t child = child_fork();

	if (!child) {
		cgroup_enter(cgroup);
		body(context);
		_exit(EXIT_SUCCESS);
	}
	child_join(child);
}

static void cgroups_hide(void)
{
	must(unshare(CLONE_NEWNS));
	must(umount2(CGROUPS, MNT_DETACH));
}

static void policies_forbid(void)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mbind, 3, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_set_mempolicy, 2, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_get_mempolicy, 1, 0),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
	};
	struct sock_fprog program = { ARRAY_SIZE(code), code };

	must(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

/* Returns true in the child, whose output goes to the log. */
static bool daemon_fork(struct slubd *slubd)
{
	slubd->pid = child_fork();
	if (slubd->pid) {
		child_disown(slubd->pid);
		return false;
	}
	must(dup2(must(open(slubd->log_path, O_WRONLY | O_APPEND | O_CLOEXEC)), STDERR_FILENO));
	return true;
}

static _Noreturn void daemon_execute(const struct slubd *slubd, const char *const *arguments)
{
	const char *words[ARRAY_SIZE(slubd->arguments)] = { test_variable("SLUBD"), "--socket",
							    slubd->socket };

	for (const char **next = &words[3]; *arguments;)
		*next++ = *arguments++;
	execv(words[0], (char *const *)words);
	fail_msg("cannot execute %s: %m", words[0]);
}

static void balancing_resume(void *unused)
{
	(void)unused;
	file_write(BALANCING, "1");
}

struct slubd *guest_start(struct launch launch, const char *const *arguments)
{
	struct slubd *slubd = slubd_new();

	/* It would move pages that have no policy. */
	if (launch.forbids_policies) {
		file_write(BALANCING, "0");
		defer(balancing_resume, NULL);
	}
	if (daemon_fork(slubd)) {
		if (launch.cgroup)
			cgroup_enter(launch.cgroup);
		if (launch.hides_cgroups)
			cgroups_hide();
		if (launch.forbids_policies)
			policies_forbid();
		daemon_execute(slubd, arguments);
	}
	slubd_await(slubd);
	return slubd;
}

const struct output *guest_run(const char *cgroup, const char *const *arguments)
{
	cgroup_enter(cgroup);

	const struct output *output = slubd_run(slubd_new(), arguments);

	cgroup_enter(CGROUPS);
	return output;
}
