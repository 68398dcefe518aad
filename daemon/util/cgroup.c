#include "daemon/util/cgroup.h"

#include "base/macros.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

int kernel_read(struct kernel_text *out, const char *directory, const char *name)
{
	char path[PATH_MAX];

	out->text[0] = '\0';
	if (snprintf(path, sizeof(path), "%s/%s", directory, name) >= (int)sizeof(path))
		return -ENAMETOOLONG;

	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length = fd < 0 ? -1 : read(fd, out->text, sizeof(out->text) - 1);

	if (length < 0)
		return -errno;
	out->text[length] = '\0';
	return 0;
}

static uint64_t leading_number(const char *text)
{
	text += strspn(text, " \t");
	return isdigit((unsigned char)*text) ? strtoull(text, NULL, 10) : KERNEL_NO_NUMBER;
}

uint64_t kernel_field(const struct kernel_text *text, const char *key)
{
	for (const char *at = text->text; (at = strstr(at, key)); at++)
		if ((at == text->text || at[-1] == '\n') && isblank((unsigned char)at[strlen(key)]))
			return leading_number(at + strlen(key));
	return KERNEL_NO_NUMBER;
}

uint64_t kernel_number(const char *directory, const char *name)
{
	struct kernel_text text;

	kernel_read(&text, directory, name);
	return leading_number(text.text);
}

static bool list_has(char *list, const char *name)
{
	for (const char *item; (item = strsep(&list, ","));)
		if (strcmp(item, name) == 0)
			return true;
	return false;
}

/* Each line is ID:CONTROLLERS:PATH. A controller that is in no v1 hierarchy belongs to v2. */
static const char *membership_find(char *text, const char *controller, bool *v1)
{
	const char *unified = NULL;

	for (char *line; (line = strsep(&text, "\n"));) {
		strsep(&line, ":");

		char *controllers = strsep(&line, ":");

		if (line && !*controllers)
			unified = line;
		*v1 = line && list_has(controllers, controller);
		if (*v1)
			return line;
	}
	return unified;
}

/* mountinfo writes a space, a tab, a newline and a backslash as \ and three octal digits. */
static char *path_unescape(char *path)
{
	char *to = path;

	for (const char *from = path; *from; to++) {
		if (from[0] == '\\' && strspn(from + 1, "01234567") >= 3) {
			*to = (char)((from[1] & 3) << 6 | (from[2] & 7) << 3 | (from[3] & 7));
			from += 4;
		} else {
			*to = *from++;
		}
	}
	*to = '\0';
	return path;
}

/* Fills in `cgroup` from this line of mountinfo, if that mount shows the cgroup `member`. */
static void mount_consider(struct cgroup *cgroup, const char *root, const char *controller,
			   const char *member, char *line)
{
	char *tail = strstr(line, " - ");
	char *fields[5];

	if (!tail)
		return;
	tail += strlen(" - ");

	const char *type = strsep(&tail, " ");

	strsep(&tail, " ");
	if (strcmp(type, cgroup->v1 ? "cgroup" : "cgroup2") != 0 ||
	    (cgroup->v1 && !list_has(strsep(&tail, "\n"), controller)))
		return;
	for (size_t at = 0; at < ARRAY_SIZE(fields); at++)
		if (!(fields[at] = strsep(&line, " ")))
			return;

	const char *shown = path_unescape(fields[3]);
	const char *point = path_unescape(fields[4]);
	size_t hidden = strcmp(shown, "/") == 0 ? 0 : strlen(shown);
	char path[sizeof(cgroup->path)];

	if (strncmp(member, shown, hidden) != 0 || (member[hidden] && member[hidden] != '/'))
		return;
	member += hidden;
	/* A later mount may cover this one. */
	if (snprintf(path, sizeof(path), "%s%s%s", root, point,
		     strcmp(member, "/") == 0 ? "" : member) >= (int)sizeof(path) ||
	    access(path, F_OK) < 0)
		return;
	memcpy(cgroup->path, path, sizeof(path));
	cgroup->top = strlen(root) + strlen(point);
}

void cgroup_find(struct cgroup *cgroup, const char *root, const char *controller)
{
	struct kernel_text membership;
	char path[PATH_MAX];
	AUTO_FREE char *line = NULL;
	size_t room = 0;

	*cgroup = (struct cgroup){ 0 };
	kernel_read(&membership, root, "proc/self/cgroup");
	snprintf(path, sizeof(path), "%s/proc/self/mountinfo", root);

	const char *member = membership_find(membership.text, controller, &cgroup->v1);
	FILE *mounts = member ? fopen(path, "re") : NULL;

	if (!mounts)
		return;
	while (getline(&line, &room, mounts) >= 0)
		mount_consider(cgroup, root, controller, member, line);
	fclose(mounts);
}

bool cgroup_ascend(struct cgroup *cgroup)
{
	char *slash = strrchr(cgroup->path + cgroup->top, '/');

	if (slash)
		*slash = '\0';
	return slash;
}
