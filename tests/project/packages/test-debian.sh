#!/usr/bin/env bash
# Builds the Debian packages from a clone, and runs inside.sh with them under a real systemd.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/project/packages/source.sh
source "$SOURCE_DIR/tests/project/packages/source.sh"
# shellcheck source=tests/project/packages/manual.sh
source "$SOURCE_DIR/tests/project/packages/manual.sh"

if ((EUID != 0)) || [[ ! -x /lib/systemd/systemd ]] || ! has_command dh || ! has_command lintian; then
	echo "1..0 # SKIP needs root, systemd, debhelper and lintian"
	exit
fi
set -eo pipefail
unset LD_LIBRARY_PATH MALLOC_PERTURB_

# The rig sees this directory as /rig, and nothing of the checkout.
RIG=$SCRATCH/rig
commit_source "$RIG/origin"
git clone -q "file://$RIG/origin" "$RIG/packages/slubd"
(
	cd "$RIG/packages/slubd"
	quietly bash -c "$(manual_commands install 'Debian packages' | grep dpkg-buildpackage)"
)
install -D -t "$RIG/bin" "$HOLDER" "$FIXTURE"
cp -a /var/lib/dpkg "$RIG/dpkg"
"$SOURCE_DIR/tests/rigs/under-systemd" "$RIG" env -i SOURCE_DIR=/rig/origin \
	PATH=/rig/bin:/usr/local/bin:/usr/bin:/usr/sbin origin/tests/project/packages/inside.sh
