#!/usr/bin/env bash
# Runs inside.sh under a real systemd, with the unit files that are given as arguments.
set -euo pipefail

if ((EUID != 0)) || [[ ! -x /lib/systemd/systemd ]]; then
	echo "1..0 # SKIP needs root and systemd"
	exit
fi

POOL=/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages
rig=$(mktemp -d)
# The lock is shared with the other tests that add hugetlb pages.
exec {lock}<"$POOL"
flock "$lock"
pages=$(<"$POOL")
trap 'echo "$pages" >"$POOL"; rm -rf -- "$rig"' EXIT
trap 'exit 143' INT TERM
echo $((pages + 16)) >"$POOL"

chmod 755 "$rig"
install -D -t "$rig/bin" "$SLUBD" "$SLUBCTL" "$HOLDER" "$FIXTURE" "$SOURCE_DIR/tools/slubd-certs"
install -D -t "$rig/bin/gateway" "${SLUBD%/*}/gateway/slub-gateway"
install -D "$BUG" "$rig/installed/double-free"
for file in scripts/lib.sh tests/project/scripts/cases.sh systemd/slubd.sysusers docs/network.md \
	tests/platform/systemd/{inside.sh,old-release.{py,sh}} tests/fault/stored/variety-v1.tar.gz; do
	install -D "$SOURCE_DIR/$file" "$rig/$file"
done
for unit; do
	sed -E 's|^(Exec[A-Za-z]+=)/.*/slubd\b|\1/rig/bin/slubd|' "$unit" >"$rig/${unit##*/}"
done
"$SOURCE_DIR/tests/rigs/under-systemd" "$rig" env -i SOURCE_DIR=/rig \
	PATH=/rig/bin:/usr/bin:/usr/sbin tests/platform/systemd/inside.sh {lock}<&-
