#include "daemon/control/access.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <stdio.h>

enum {
	NAME_SIZE = 96,
};

static void name_describe(char text[static NAME_SIZE], const char *name, unsigned number)
{
	if (name)
		snprintf(text, NAME_SIZE, "%s", name);
	else
		snprintf(text, NAME_SIZE, "%u", number);
}

void access_init(struct access *access, gid_t group)
{
	const struct passwd *account = getpwuid(geteuid());
	char account_name[NAME_SIZE];
	char group_name[NAME_SIZE];

	*access = (struct access){ .account = geteuid(), .group = group };
	name_describe(account_name, account ? account->pw_name : NULL, access->account);
	if (group == GROUP_NONE) {
		snprintf(access->needed, sizeof(access->needed),
			 "run as the account %s, or start slubd with --group", account_name);
		return;
	}

	const struct group *entry = getgrgid(group);

	name_describe(group_name, entry ? entry->gr_name : NULL, group);
	snprintf(access->needed, sizeof(access->needed),
		 "join the group %s, or run as the account %s", group_name, account_name);
}

static bool has_supplementary_group(int socket, gid_t group)
{
	socklen_t size = 0;

	/* Without room, the kernel says how much the list needs. */
	if (getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, NULL, &size) == 0 || errno != ERANGE)
		return false;

	AUTO_FREE gid_t *groups = malloc(size);

	if (!groups || getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups, &size) < 0)
		return false;
	for (size_t at = 0; at < size / sizeof(*groups); at++)
		if (groups[at] == group)
			return true;
	return false;
}

int access_identify(int socket, struct ucred *credentials, struct failure *failure)
{
	socklen_t size = sizeof(*credentials);

	if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, credentials, &size) < 0)
		return fail(failure, -EACCES, "slubd cannot tell who connected: %m");
	return 0;
}

int access_check(const struct access *access, int socket, const struct ucred *credentials,
		 struct failure *failure)
{
	if (credentials->uid == 0 || credentials->uid == access->account)
		return 0;
	if (access->group != GROUP_NONE &&
	    (credentials->gid == access->group || has_supplementary_group(socket, access->group)))
		return 0;
	return fail(failure, -EACCES, "slubd does not admit uid %u; %s", credentials->uid,
		    access->needed);
}
