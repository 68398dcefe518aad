#!/usr/bin/env bash
# The cases of test-systemd.sh. They change /etc and stop services, so they run only in the rig.
grep -qsx rig /run/systemd/container || exit
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/platform/systemd/old-release.sh
source "$SOURCE_DIR/tests/platform/systemd/old-release.sh"

CONFIG=/etc/slubd/slubd.conf
DROP_INS=/run/systemd/system/slubd.service.d
SOCKET_DROP_INS=/etc/systemd/system/slubd.socket.d

show() {
	systemctl show --value -p "$1" slubd.service
}

# configure [SETTING...]: a small heap, unless a setting says otherwise. A daemon that keeps failing
# to start may read the file at any moment, and would accept an empty one.
configure() {
	printf '%s\n' "${@:-size = 64M}" >"$CONFIG.new"
	mv "$CONFIG.new" "$CONFIG"
}

override() {
	mkdir -p "$DROP_INS"
	printf '%s\n' '[Service]' "$@" >"$DROP_INS/test.conf"
	systemctl daemon-reload
}

# logged PRIORITY REGEX: since the case began.
logged() {
	journalctl -q -o cat -t slubd -p "$1..$1" --since "@$BEGAN" >output
	grep -qE -- "$2" output
}

replaced() {
	[[ $(show MainPID) != @(0|"$1") && $(show SubState) == running ]]
}

# signal_daemon SIGNAL: waits for its successor.
signal_daemon() {
	local pid
	pid=$(show MainPID)
	((pid > 1))
	kill "-$1" "$pid"
	wait_until replaced "$pid"
}

# holder_start COMMAND...
holder_start() {
	mkfifo questions answers
	"$@" <questions >answers &
	exec 3>questions 4<answers
	holder_is_well
}

holder_is_well() {
	local answer
	echo >&3
	read -r -t 40 answer <&4
	[[ $answer == ok ]]
	slubctl check
}

pinged_after() {
	(($(show WatchdogTimestampMonotonic) > $1))
}

has_no_clients() {
	[[ $(slubctl --json clients | jq '.clients | length') == 0 ]]
}

has_size() {
	[[ $(slubctl --json meminfo | jq .total_bytes) == $(($1 << 20)) ]]
}

# as_account SETPRIV_OPTION... COMMAND...
as_account() {
	setpriv --reuid 4242 --regid 4242 "$@"
}

test_units_verify_and_score_at_most_2() {
	expect_status 0 systemd-analyze verify slubd.{service,socket} slubd@other.{service,socket}
	[[ ! -s output ]]
	systemd-analyze security --threshold=20 slubd.service
	systemd-analyze security --threshold=20 slubd@other.service
}

test_a_client_starts_it_without_a_configuration() {
	rm "$CONFIG"
	[[ $(show ActiveState) == inactive ]]
	has_size 4096
	[[ $(show SubState) == running && $(show StatusText) == 'Serving a new heap of 4 GiB'* ]]
	[[ $(ps -o user= -p "$(show MainPID)") == slubd ]]
	wait_until logged info '^listening on /run/slubd/control: new heap'
	systemctl reload slubd
	systemctl stop slubd.service
	[[ -S /run/slubd/control ]]
}

test_the_sandbox_leaves_what_the_daemon_needs() {
	holder_start holder
	expect_status 0 slubctl clients
	expect_output ' holder '
	[[ $(slubctl --json shrink | jq .unreachable_cpus) == 0 ]]
	exec 3>&-
	wait_until has_no_clients
	# One node makes no NUMA calls, so the filter itself is asked.
	show SystemCallFilter | tr ' ' '\n' >output
	for call in mbind {get,set}_mempolicy sched_setaffinity rseq io_uring_{setup,enter,register}; do
		expect_output "^$call\$"
	done
}

test_a_fault_is_reported_with_functions_and_lines() {
	configure 'size = 64M' 'debug = FU'
	cp -r /rig/installed /run
	mount -t overlay -o lowerdir=/run/installed:/usr/bin installed /usr/bin
	/usr/bin/double-free
	local frame='^ +request_parse at .*/double-free\.c:[0-9]+'
	wait_until logged err "${frame/^/^error:}"
	expect_status 0 slubctl errors
	expect_output "$frame"
	umount -l /usr/bin

	# The service has a /tmp of its own.
	cp /rig/installed/double-free .
	./double-free
	expect_status 0 slubctl errors --limit 1
	expect_output "^ +in $PWD/double-free\+0x[0-9a-f]+ \(build id "
}

test_restart_kill_and_upgrade_keep_every_object() {
	holder_start holder
	local stored
	stored=$(show NFileDescriptorStore)
	systemctl restart slubd
	holder_is_well
	[[ $(show StatusText) == 'Serving a recovered heap'* ]]
	# More often than systemd's default start limit allows.
	for _ in {1..6}; do
		signal_daemon KILL
		holder_is_well
	done
	cp /rig/bin/slubd{,.new}
	mv /rig/bin/slubd{.new,}
	systemctl daemon-reexec
	systemctl restart slubd
	[[ /proc/$(show MainPID)/exe -ef /rig/bin/slubd ]]
	holder_is_well
	[[ $(show NFileDescriptorStore) == "$stored" ]]
	exec 3>&-
	wait_until has_no_clients
}

test_a_stored_heap_of_format_1_waits_for_its_clients() {
	configure 'quarantine = 0' 'dma-quarantine = 0'
	override WatchdogSec=2s
	old_daemon_start
	old_client_start
	systemctl restart slubd
	status_matches '^Waiting: .* have ended: test-fixture \(pid [0-9]+\)$'
	wait_until logged warning 'a client of 0.1.0 still runs: test-fixture'
	expect_status 1 slubctl check
	expect_output 'have ended: test-fixture'
	systemctl reload slubd
	signal_daemon KILL

	# Going back works until the client has ended.
	old_daemon_start
	systemctl restart slubd
	local pid
	pid=$(show MainPID)
	wait_until pinged_after $(($(show ActiveEnterTimestampMonotonic) + 2000000))
	old_client_end
	[[ $(show MainPID) == "$pid" ]]
	signal_daemon KILL
	slubctl check
}

test_hugetlb_arenas_are_recovered() {
	configure 'size = 16M' 'hugepages = require'
	holder_start holder
	signal_daemon KILL
	holder_is_well
	[[ $(show StatusText) == *recovered*'hugetlb pages on'* ]]
	slubctl --json meminfo | jq -e '.backed_bytes > 0 and .backed_bytes < .total_bytes and
		.huge_bytes == .backed_bytes'
	slubctl shrink --release
	slubctl --json meminfo | jq -e '.backed_bytes < .total_bytes'
	holder_is_well
}

test_stop_discards_the_heap() {
	holder_start holder 2>errors
	systemctl stop slubd.{socket,service}
	[[ $(show NFileDescriptorStore) == 0 ]]
	systemctl start slubd
	[[ $(show StatusText) == 'Serving a new heap'* ]]
	wait_until grep -q 'another heap' errors
}

test_a_start_that_fails_keeps_the_heap() {
	holder_start holder
	configure 'size = 64M' 'max-size = 1G'
	expect_status 1 systemctl restart slubd
	wait_until logged err 'descriptor store was created with --max-size .*: systemctl stop$'
	configure 'backing-dir = /dev/shm/heap'
	wait_until logged err 'descriptor store holds a heap that has no --backing-dir'
	configure
	holder_is_well
}

test_an_incomplete_heap_is_dropped() {
	override FileDescriptorStoreMax=2
	systemctl start slubd
	override
	systemctl restart slubd
	wait_until logged warning 'dropping heap.control'
	(($(show NFileDescriptorStore) == 4 + $(slubctl --json meminfo | jq '.nodes | length')))
	[[ $(show StatusText) == 'Serving a new heap'* ]]
	holder_start holder
	signal_daemon KILL
	holder_is_well
}

test_a_backing_dir_stores_only_the_door_and_outlives_stop() {
	configure 'size = 64M' 'backing-dir = /dev/shm/heap'
	holder_start holder
	[[ $(show NFileDescriptorStore) == 2 ]]
	systemctl stop slubd.{socket,service}
	systemctl start slubd
	holder_is_well
}

test_the_door_of_a_heap_that_has_gone_is_closed() {
	configure 'size = 64M' 'backing-dir = /dev/shm/heap'
	holder_start holder 2>errors
	configure
	systemctl restart slubd
	wait_until grep -q 'another heap' errors
	(($(show NFileDescriptorStore) == 4 + $(slubctl --json meminfo | jq '.nodes | length')))
}

test_a_backing_dir_that_a_restart_would_empty_is_refused() {
	local dir
	for dir in /tmp/heap /var/tmp/heap; do
		configure 'size = 64M' "backing-dir = $dir"
		expect_status 1 systemctl restart slubd
		wait_until logged err "^error: $dir is in the service's private /tmp"
	done
}

test_a_client_in_a_chroot_outlives_restarts() {
	mkdir empty
	HOLDER_ROOT=empty holder_start holder
	systemctl restart slubd
	holder_is_well
	signal_daemon KILL
	holder_is_well
}

test_reload_needs_no_kill_program() {
	override 'InaccessiblePaths=-/usr/bin/kill -/bin/kill'
	systemctl start slubd
	systemctl reload slubd
	wait_until logged info 'reloaded the configuration'
}

test_the_watchdog_replaces_only_a_daemon_that_hangs() {
	override WatchdogSec=2s WatchdogSignal=KILL
	holder_start holder
	[[ $(show WatchdogUSec) == 2s ]]
	local pid began
	pid=$(show MainPID) began=$(show ActiveEnterTimestampMonotonic)
	wait_until pinged_after $((began + 2000000))
	[[ $(show MainPID) == "$pid" ]]
	signal_daemon STOP
	holder_is_well
}

test_only_the_group_may_connect() {
	as_account --groups slubd slubctl check
	expect_status 1 as_account --clear-groups slubctl check
	expect_output 'group slubd'
	chmod 666 /run/slubd/control
	expect_status 1 as_account --clear-groups slubctl check
	expect_output 'join the group slubd'
}

test_reload_applies_what_it_can() {
	holder_start holder
	configure 'size = 128M' 'min-partial = 7' '[cache added]' 'size = 72'
	systemctl reload slubd
	wait_until logged warning 'min-partial needs a restart'
	has_size 128
	expect_status 0 slubctl slabinfo
	expect_output '^added '

	configure 'size = 192M' 'sise = 1'
	expect_status 1 systemctl reload slubd
	systemctl kill --kill-who=main --signal=HUP slubd
	wait_until logged err 'sise.*nothing was reloaded'
	has_size 128

	configure 'size = 128M' '[cache added]' 'size = 80'
	expect_status 1 systemctl restart slubd
	wait_until logged err 'declared cache added: .* exists with size 72'
	configure
	holder_is_well
}

test_an_instance_has_its_own_heap() {
	configure 'size = 32M'
	mv "$CONFIG" /etc/slubd/other.conf
	configure
	systemctl start slubd@other.socket
	has_size 64
	export SLUB_SOCKET=/run/slubd-other/control
	holder_start holder
	has_size 32
	systemctl stop slubd.{socket,service}
	systemctl restart slubd@other
	holder_is_well
}

# append_documented FILE: adds the block of the manual that starts with that path.
append_documented() {
	sed -n "\|^# $1\$|,/^\`/p" /rig/docs/network.md | grep -v '^`' >>"$1"
}

# The rig has a network namespace of its own, with loopback alone.
test_the_socket_unit_brings_the_network_into_the_sandbox() {
	holder_start holder
	slubd-certs tls ca
	slubd-certs tls server node1 127.0.0.1
	slubd-certs tls client operator
	cp -p tls/{ca.crt,node1.*} /etc/slubd
	append_documented "$CONFIG"
	mkdir "$SOCKET_DROP_INS"
	append_documented "$SOCKET_DROP_INS/network.conf"
	sed -n '/^\$ sudo/ { s/^\$//; s/sudo //g; p }' /rig/docs/network.md | bash -e
	holder_is_well
	local remote=(slubctl --host 127.0.0.1:9471 --tls-cert tls/operator.crt
		--tls-key tls/operator.key --tls-ca tls/ca.crt)
	"${remote[@]}" resize 128M
	has_size 128
	systemctl reload slubd
	signal_daemon KILL
	"${remote[@]}" check
	curl -f --noproxy '*' --cert tls/operator.crt --key tls/operator.key --cacert tls/ca.crt \
		https://127.0.0.1:9470/healthz
	systemd-analyze security --threshold=20 slubd.service

	sed -i 's/:9470/:9472/' "$CONFIG"
	expect_status 1 systemctl restart slubd
	wait_until logged err 'cannot listen on 127.0.0.1:9472: .* add it to the socket unit'
	sed -i '/:9472/d' "$CONFIG"
	wait_until logged err 'listens on 127.0.0.1:9470, which is the address of neither'
}

# Its root has the program, its libraries and the socket: no /proc, /sys, /dev or /etc.
# shellcheck disable=SC2016 # the inner shell expands it
test_a_container_needs_only_the_socket() {
	mkdir -p root/{usr,run/slubd}
	ln -s usr/lib usr/lib64 root
	cp /rig/bin/holder root
	touch root/run/slubd/control
	holder_start unshare --mount --pid --fork --net --ipc --uts sh -ec '
		mount --bind -o ro /usr root/usr
		mount --bind /run/slubd/control root/run/slubd/control
		exec chroot --userspec=4242:4242 --groups="$1" root /holder confined
	' sh "$(id -g slubd)"
	signal_daemon KILL
	holder_is_well
	exec 3>&-
	wait_until has_no_clients
}

# afresh CASE
afresh() {
	systemctl stop slubd{,@other}.{socket,service}
	rm -rf /etc/slubd /dev/shm/heap
	mkdir /etc/slubd
	configure
	if [[ -d $DROP_INS || -d $SOCKET_DROP_INS ]]; then
		rm -rf "$DROP_INS" "$SOCKET_DROP_INS"
		systemctl daemon-reload
	fi
	BEGAN=$EPOCHREALTIME
	systemctl start slubd.socket
	trap 'journalctl -q -n 20 --since "@$BEGAN"' EXIT
	"$1"
}

quietly systemd-sysusers /rig/systemd/slubd.sysusers || exit
for name in $(compgen -A function test_); do
	run_case "${name#test_}" afresh "$name"
done
finish_cases
