/* A file copier on io_uring: one process reads blocks into DMA buffers, and another writes them.
 *
 * Theory: the writer takes blocks in order, drops all others, and counts in the heap those written.
 * Crash:  a process's blocks die with it, and the daemon quarantines them, as I/O may still use
 *         them. A reader starts at the count. A writer starts by asking it to go back there. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <slub.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/stat.h>
#include <unistd.h>

#define MUST(call) ((call) ? (void)0 : errx(1, "%s", slub_last_error()))

enum {
	BLOCK_BYTES = 28 * 1024,
	DEPTH = 8,
	BUFFERS = 4 * DEPTH, /* in the reader's sheaf, being read, queued and being written */
	MAX_REGIONS = 1024
};

struct block {
	char data[BLOCK_BYTES]; /* first, where it is aligned for O_DIRECT */
	uint64_t offset;
	unsigned length; /* only the file's last block is not full */
	bool is_done;
};

struct job {
	_Atomic uint64_t source, target; /* the files' fingerprints */
	_Atomic uint64_t written;
};

static slub_heap *heap;
static slub_cache *buffers;
static slub_channel *blocks, *rewinds;
static struct job *job;

static struct io_uring ring;
static struct iovec regions[MAX_REGIONS];
static bool are_registered;
static int poller;
static void *window[DEPTH]; /* the blocks under I/O, the oldest first */
static size_t busy;

static void job_open(void)
{
	MUST(heap = slub_connect(NULL, 0));
	MUST(job = slub_object_open(heap, "copy.job", sizeof(*job)));
	MUST(slub_hold(heap, slub_ref_of(heap, job))); /* in case of a `copy clear` */
	MUST(blocks = slub_channel_open(heap, "copy.blocks", DEPTH));
	MUST(rewinds = slub_channel_open(heap, "copy.rewinds", 1));
	MUST(buffers = slub_cache_create(heap, "copy.buffers", sizeof(struct block), 4096, SLUB_DMA,
					 NULL));
}

/* Going on with another file would mix the two. */
static void job_claim(_Atomic uint64_t *side, uint64_t fingerprint)
{
	uint64_t known = 0;

	if (!atomic_compare_exchange_strong(side, &known, fingerprint) && known != fingerprint)
		errx(1, "the heap has the state of another copy: run `copy clear` first");
}

static void io_open(slub_channel *channel)
{
	struct epoll_event edge = { .events = EPOLLIN | EPOLLET };
	int channel_fd = slub_channel_fd(channel);
	size_t count = MAX_REGIONS;

	MUST(channel_fd >= 0);
	/* The cache cannot grow, so one registration covers every buffer. */
	MUST(!slub_cache_reserve(buffers, BUFFERS) && !slub_cache_set_limit(buffers, BUFFERS));
	MUST(!slub_cache_regions(buffers, regions, &count));
	if ((errno = -io_uring_queue_init(DEPTH, &ring, 0)))
		err(1, "cannot use io_uring");
	if ((errno = -io_uring_register_buffers(&ring, regions, (unsigned)count)))
		warn("slower, as the buffers cannot be registered (see ulimit -l)");
	else
		are_registered = true;
	poller = epoll_create1(0);
	if (epoll_ctl(poller, EPOLL_CTL_ADD, ring.ring_fd, &edge) ||
	    epoll_ctl(poller, EPOLL_CTL_ADD, channel_fd, &edge))
		err(1, "cannot use epoll");
}

static void io_start(int fd, struct block *block, bool is_write)
{
	struct io_uring_sqe *entry = io_uring_get_sqe(&ring);
	int region = 0;

	while ((uintptr_t)block - (uintptr_t)regions[region].iov_base >= regions[region].iov_len)
		region++;
	if (is_write && are_registered)
		io_uring_prep_write_fixed(entry, fd, block, block->length, block->offset, region);
	else if (are_registered)
		io_uring_prep_read_fixed(entry, fd, block, BLOCK_BYTES, block->offset, region);
	else if (is_write)
		io_uring_prep_write(entry, fd, block, block->length, block->offset);
	else
		io_uring_prep_read(entry, fd, block, BLOCK_BYTES, block->offset);
	io_uring_sqe_set_data(entry, block);
	block->is_done = false;
	window[busy++] = block;
}

/* Waits for the ring or the channel, then moves the oldest blocks to `done` while they are. */
static size_t io_finish(const char *path, void **done, int timeout_ms)
{
	struct io_uring_cqe *completion;
	struct epoll_event events[2];
	size_t count = 0;

	if ((errno = -io_uring_submit(&ring)) > 0 ||
	    (epoll_wait(poller, events, 2, timeout_ms) < 0 && errno != EINTR))
		err(1, "cannot wait for I/O");
	for (; !io_uring_peek_cqe(&ring, &completion); io_uring_cqe_seen(&ring, completion)) {
		struct block *block = io_uring_cqe_get_data(completion);

		if (completion->res != (int)block->length)
			errx(1, "%s: %s", path,
			     completion->res < 0 ? strerror(-completion->res)
						 : "its size has changed, or the disk is full");
		block->is_done = true;
	}
	for (; count < busy && ((struct block *)window[count])->is_done; count++)
		done[count] = window[count];
	busy -= count;
	memmove(window, window + count, busy * sizeof(*window));
	return count;
}

static void reader_run(const char *path)
{
	int fd = open(path, O_RDONLY | O_NONBLOCK);
	void *batch[DEPTH], *request;
	struct stat file;

	if (fd < 0 || fstat(fd, &file))
		err(1, "cannot open %s", path);
	if (!S_ISREG(file.st_mode))
		errx(1, "%s is not a regular file", path);
	fcntl(fd, F_SETFL, O_DIRECT); /* or else through the page cache */
	job_claim(&job->source, file.st_ino << 32 ^ (uint64_t)file.st_ctim.tv_sec << 16 ^
					(uint64_t)file.st_ctim.tv_nsec);
	io_open(rewinds);

	slub_sheaf *sheaf = slub_sheaf_new(buffers, DEPTH);

	MUST(sheaf);
	for (uint64_t next = job->written, size = (uint64_t)file.st_size;;) {
		for (; (request = slub_receive(rewinds, NULL, 0)); next = job->written)
			MUST(!slub_free(heap, request));
		if (errno == EPIPE && !busy)
			break;

		size_t left = errno == EPIPE || next > size ? 0 : (size - next) / BLOCK_BYTES + 1;
		size_t count = left < DEPTH - busy ? left : DEPTH - busy;
		bool starved = slub_sheaf_alloc_bulk(sheaf, SLUB_NOWAIT, count, batch);

		for (size_t at = 0; !starved && at < count; at++, next += BLOCK_BYTES) {
			struct block *block = batch[at];

			block->offset = next;
			block->length =
				size - next < BLOCK_BYTES ? (unsigned)(size - next) : BLOCK_BYTES;
			io_start(fd, block, false);
		}
		count = io_finish(path, batch, starved ? 10 : -1); /* until a quarantine ends */
		for (size_t at = 0; at < count; at++)
			if (slub_send(blocks, batch[at], sizeof(struct block), -1))
				MUST(!slub_free(heap, batch[at])); /* the copy is complete */
	}
	slub_sheaf_destroy(sheaf); /* or its buffers would be quarantined */
}

static void writer_run(const char *path)
{
	int fd = open(path, O_WRONLY | O_CREAT, 0666);
	void *batch[DEPTH], *request = slub_alloc(heap, 1, 0);
	struct block *block;
	struct stat file;

	if (fd < 0 || fstat(fd, &file))
		err(1, "cannot open %s", path);
	job_claim(&job->target, file.st_ino << 32 ^ file.st_dev);
	if ((uint64_t)file.st_size < job->written)
		errx(1, "%s has lost what was written: run `copy clear` first", path);
	io_open(blocks);
	MUST(request);

	int error = slub_send(rewinds, request, 0, 0); /* if it is full, one is on its way */
	bool is_complete = error == -EPIPE;

	if (error)
		MUST(!slub_free(heap, request) && (error == -EAGAIN || is_complete));
	for (uint64_t next = job->written; !is_complete;) {
		while (busy < DEPTH && (block = slub_receive(blocks, NULL, 0))) {
			if (block->offset != next) {
				MUST(!slub_free(heap, block));
				continue;
			}
			io_start(fd, block, true);
			next += BLOCK_BYTES;
		}
		MUST(busy || errno == EAGAIN);

		size_t count = io_finish(path, batch, -1);

		if (!count)
			continue;
		block = batch[count - 1];
		if (block->length < BLOCK_BYTES) {
			if (ftruncate(fd, (off_t)(block->offset + block->length)) || fsync(fd))
				err(1, "cannot finish %s", path);
			MUST(!slub_channel_shutdown(rewinds));
			is_complete = true;
		}
		job->written = block->offset + block->length;
		MUST(!slub_cache_free_bulk(buffers, count, batch));
	}
	MUST(!slub_channel_shutdown(blocks));
}

int main(int argc, char **argv)
{
	if (argc == 3 && !strcmp(argv[1], "from")) {
		job_open();
		reader_run(argv[2]);
	} else if (argc == 3 && !strcmp(argv[1], "to")) {
		job_open();
		writer_run(argv[2]);
	} else if (argc == 2 && !strcmp(argv[1], "clear")) {
		job_open();
		MUST(!slub_channel_destroy(blocks) && !slub_channel_destroy(rewinds));
		MUST(!slub_free(heap, job) && !slub_cache_destroy(buffers));
	} else {
		errx(2, "usage: copy from FILE | to FILE | clear");
	}
	slub_disconnect(heap);
	return 0;
}
