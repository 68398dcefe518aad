# shellcheck shell=bash
# Runs slubd.service as 0.1.0 (old-release.py), with a heap that the real 0.1.0 wrote. Only for rigs.

OLD_RELEASE=$SOURCE_DIR/tests/platform/systemd/old-release.py
OLD_DROP_IN=/run/systemd/system/slubd.service.d/old-release.conf

# Restarts the service as 0.1.0, and leaves its unit as an upgrade would: naming this release.
old_daemon_start() {
	if [[ ! -d /run/old-heap ]]; then
		mkdir /run/old-heap
		tar -xzf "$SOURCE_DIR/tests/fault/stored/variety-v1.tar.gz" -C /run/old-heap
		install -m 755 "$OLD_RELEASE" /run/old-heap
		chmod -R a+rX /run/old-heap
	fi
	mkdir -p "${OLD_DROP_IN%/*}"
	printf '%s\n' '[Service]' ExecStart= \
		'ExecStart=/usr/bin/python3 /run/old-heap/old-release.py daemon /run/old-heap' >"$OLD_DROP_IN"
	systemctl daemon-reload
	systemctl restart slubd.service
	rm "$OLD_DROP_IN"
	systemctl daemon-reload
}

# Sets OLD_CLIENT to its pid.
old_client_start() {
	"$OLD_RELEASE" client "$(systemctl show --value -p MainPID slubd.service)" >old-client &
	OLD_CLIENT=$!
	wait_until grep -qs connected old-client
}

status_matches() {
	[[ $(systemctl show --value -p StatusText slubd.service) =~ $1 ]]
}

# The daemon must go on by itself, with all that the heap had.
old_client_end() {
	kill "$OLD_CLIENT"
	wait_until status_matches '^Serving a recovered heap'
	SLUBCTL=$(command -v slubctl) fixture-static --consume variety /run/slubd/control
}
