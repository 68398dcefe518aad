/* LMDB at its fastest: on tmpfs, with a writable mapping and no syncing. Each call is a
 * transaction, and the one for reading is reused. */
#include "bench/maps/store.h"
#include "bench/support/process.h"
#include "bench/support/scratch.h"

#include <err.h>
#include <lmdb.h>
#include <string.h>

#define MUST(call) lmdb_check(call, #call)

static const char *directory;
static MDB_env *environment;
static MDB_txn *reading;
static MDB_dbi database;

static void lmdb_check(int error, const char *call)
{
	if (unlikely(error))
		errx(EXIT_FAILURE, "%s: %s", call, mdb_strerror(error));
}

void store_start(uint32_t entries)
{
	(void)entries;
	directory = scratch_new("/dev/shm");
}

/* The file is sparse. It is large because a preempted reader keeps pages from being reused. */
void store_join(void)
{
	MUST(mdb_env_create(&environment));
	MUST(mdb_env_set_mapsize(environment, 8 * GIB));
	MUST(mdb_env_open(environment, directory, MDB_NOSYNC | MDB_WRITEMAP | MDB_NOTLS, 0600));
	MUST(mdb_txn_begin(environment, NULL, MDB_RDONLY, &reading));
	MUST(mdb_dbi_open(reading, NULL, 0, &database));
	mdb_txn_reset(reading);
}

void store_set(const struct key *key, const struct value *value)
{
	MDB_txn *writing;

	MUST(mdb_txn_begin(environment, NULL, 0, &writing));
	MUST(mdb_put(writing, database, &(MDB_val){ sizeof(*key), (void *)key },
		     &(MDB_val){ sizeof(*value), (void *)value }, 0));
	MUST(mdb_txn_commit(writing));
}

void store_get(const struct key *key, struct value *value)
{
	MDB_val found;

	MUST(mdb_txn_renew(reading));
	MUST(mdb_get(reading, database, &(MDB_val){ sizeof(*key), (void *)key }, &found));
	memcpy(value, found.mv_data, sizeof(*value));
	mdb_txn_reset(reading);
}
