#!/usr/bin/env bash
# The cases of test-debian.sh: the life of one installation, so each builds on those before it.
# They install packages and add accounts, so they run only in the rig.
grep -qsx rig /run/systemd/container || exit
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
# shellcheck source=tests/project/packages/manual.sh
source "$SOURCE_DIR/tests/project/packages/manual.sh"
# shellcheck source=tests/platform/systemd/old-release.sh
source "$SOURCE_DIR/tests/platform/systemd/old-release.sh"

CONFIG=/etc/slubd/slubd.conf
MEDIA=/run/slubd-media/control
declare -A questions answers

# Gives dpkg a /usr to write to, in memory, and takes away what a container's image has to keep
# packages from starting services or installing manuals.
make_system() {
	mkdir -p /.rw/usr/{upper,work} /var/lib &&
		mount -n -t overlay -o lowerdir=/usr,upperdir=/.rw/usr/upper,workdir=/.rw/usr/work usr /usr &&
		mount -n --bind /.rw/units /usr/lib/systemd/system &&
		mount -n -t tmpfs -o mode=755 local /usr/local &&
		ln -s /rig/dpkg /var/lib/dpkg &&
		rm -f /usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d/* &&
		quietly dpkg --purge --force-depends python3-slub slubd libslub-dev libslub0
}

show() {
	systemctl show --value -p "$@"
}

# repack VERSION: the packages as a later release, in the working directory.
repack() {
	local package version
	for package in libslub0 libslub-dev slubd; do
		dpkg-deb -R /rig/packages/"$package"_*.deb "$package"
		version=$(dpkg-deb -f /rig/packages/"$package"_*.deb Version)
		sed -i -E "s/^(Version: |.*libslub0 \(= )$version/\1$1/" "$package/DEBIAN/control"
		dpkg-deb -Znone -b "$package" .
	done
}

# holder_start NAME SOCKET: a client that runs until the case ends.
holder_start() {
	local to from
	mkfifo "$1".{questions,answers}
	SLUB_SOCKET=$2 holder <"$1.questions" >"$1.answers" &
	exec {to}>"$1.questions" {from}<"$1.answers"
	questions[$1]=$to answers[$1]=$from
	holder_is_well "$1"
}

holder_is_well() {
	local answer
	echo >&"${questions[$1]}"
	read -r -t 40 -u "${answers[$1]}" answer
	[[ $answer == ok ]]
}

has_size() {
	[[ $(slubctl "${@:2}" --json meminfo | jq .total_bytes) == $(($1 << 20)) ]]
}

lintian_has_no_error_or_warning() {
	lintian --allow-root --fail-on error,warning /rig/packages/*.changes
}

installing_starts_the_socket_alone() {
	cd /rig/packages/slubd
	bash -exc "$(manual_commands install 'Debian packages' | grep -v dpkg-buildpackage)"
	[[ $(show ActiveState slubd.socket) == active && $(show UnitFileState slubd.socket) == enabled ]]
	[[ $(show ActiveState slubd.service) == inactive && $(show UnitFileState slubd.service) == disabled ]]
	[[ $(stat -c %G:%a /run/slubd/control) == slubd:660 ]]
	cmp "$SOURCE_DIR/systemd/slubd.conf" "$CONFIG"
	[[ $(dpkg-query -W -f '${Conffiles}' slubd) == *" $CONFIG "* ]]
}

each_package_has_its_own_files() {
	expect_status 0 dpkg -S /usr/include/slub{.h,.hpp,-allocator.hpp} /usr/lib/*/libslub.* /usr/share/man/man3/slub_*
	expect_output '^libslub0.*/libslub\.so\.0$'
	mv output owners
	expect_status 1 grep -vE '^libslub0.*\.so\.[0-9.]+$|^libslub-dev.*\.(h|hpp|a|so|3\.gz)$' owners
	[[ $(dpkg-query -W -f '${Depends}' libslub0 | sed 's/ ([^)]*)//g') == 'libc6, libprotobuf-c1' ]]
}

python_uses_the_packaged_library_and_daemon() {
	expect_status 0 python3 "$SOURCE_DIR/tests/project/packages/use-slub.py"
	expect_output '^libslub: (/usr)?/lib/[^/]+/libslub\.so\.0'
	[[ $(show ActiveState slubd.service) == inactive ]]
	dpkg-query -W -f '${Depends}\n' python3-slub >output
	expect_output '\bslubd \(>= '
	expect_output '\blibslub0 \(>= '
	[[ $(dpkg-query -W -f '${Depends}' slubd) != *python* ]]
}

the_guide_sizes_and_starts_a_heap() {
	follow_manual operating 'Size it'
	follow_manual operating 'Start it'
	has_size 256
	[[ $(ps -o user= -p "$(show MainPID slubd.service)") == slubd ]]
}

the_guide_grants_access_and_separates_heaps() {
	follow_manual operating 'Grant access'
	follow_manual operating 'Separate heaps'
	has_size 128 --socket "$MEDIA"
	expect_status 1 runuser -u encoder -- slubctl --socket "$MEDIA" clients
	expect_output 'group.*media'
	runuser -u encoder -G media -- slubctl --socket "$MEDIA" clients
}

# programs_run TOOL LIBRARY_DIR_REGEX
programs_run() {
	build_programs "$1"
	run_programs "$2"
}

an_upgrade_keeps_every_object_and_socket() {
	local unit sockets pid
	local -A before
	systemctl start slubd@idle.socket
	holder_start main /run/slubd/control
	holder_start media "$MEDIA"
	for unit in slubd slubd@media; do
		before[$unit]=$(show MainPID "$unit.service")
	done
	sockets=$(show InvocationID slubd{,@media,@idle}.socket)
	cp "$CONFIG" edited

	repack 1000
	follow_manual operating Upgrade
	[[ $(dpkg-query -W -f '${Version}' slubd) == 1000 ]]
	for unit in slubd slubd@media; do
		pid=$(show MainPID "$unit.service")
		[[ $pid != "${before[$unit]}" && $(readlink "/proc/$pid/exe") == /usr/bin/slubd ]]
	done
	holder_is_well main
	holder_is_well media
	[[ $(show InvocationID slubd{,@media,@idle}.socket) == "$sockets" ]]
	[[ $(show ActiveState slubd@idle.service) == inactive ]]
	cmp edited "$CONFIG"

	# Nor is anything lost if the new daemon cannot start at first.
	echo 'no-such-key = 1' >>"$CONFIG"
	expect_status 0 dpkg -i /rig/packages/slubd_*.deb
	expect_output 'slubd.service did not restart; its heap is kept'
	sed -i /no-such-key/d "$CONFIG"
	holder_is_well main
	slubctl check
}

the_guide_resizes_inspects_and_stops() {
	follow_manual operating Resize
	wait_until has_size 512
	follow_manual operating 'A full heap'
	follow_manual operating 'A damaged heap'
	follow_manual operating 'Stop it'
	[[ $(show ActiveState slubd.service) == inactive && ! -e /run/slubd/control ]]
	systemctl start slubd.socket
	[[ $(slubctl --json meminfo | jq .active_bytes) == 0 ]]
}

an_upgrade_across_formats_leaves_the_restart_to_the_operator() {
	local old media
	systemctl stop slubd.service
	printf '%s\n' 'quarantine = 0' 'dma-quarantine = 0' >"$CONFIG"
	old_daemon_start
	old_client_start
	systemctl start slubd@media.service
	old=$(show MainPID slubd.service)
	# The second upgrade is from a package of this format, while the old daemon still runs.
	for _ in 1 2; do
		media=$(show MainPID slubd@media.service)
		expect_status 0 dpkg -i /rig/packages/{libslub0,libslub-dev,slubd}_*.deb
		expect_output 'slubd.service serves a heap of another format'
		[[ $(show MainPID slubd.service) == "$old" && $(show MainPID slubd@media.service) != "$media" ]]
	done
	zgrep 'Stop the clients' /usr/share/doc/slubd/NEWS.Debian.gz

	follow_manual operating 'Upgrade from 0.1.0'
	status_matches '^Waiting: '
	old_client_end
}

removal_stops_every_unit_and_a_purge_takes_the_configuration() {
	dpkg --remove python3-slub slubd
	[[ -z $(systemctl list-units --no-legend --state=active,activating 'slubd*.service' 'slubd*.socket') ]]
	[[ -f $CONFIG ]]
	dpkg --purge slubd libslub-dev libslub0
	[[ ! -e $CONFIG && -f /etc/slubd/media.conf && ! -L /etc/systemd/system/sockets.target.wants/slubd.socket ]]
	expect_status 1 pkg-config --exists slub
}

a_subproject_gives_both_libraries() {
	mkdir subprojects
	printf '[wrap-git]\nurl = file:///rig/origin\nrevision = HEAD\n' >subprojects/slubd.wrap
	build_programs meson
	dpkg-deb -x /rig/packages/slubd_*.deb daemon
	PATH=$PWD/daemon/usr/bin:$PATH run_programs '.*/subprojects/slubd/client'
}

a_clone_installs_from_source() {
	git clone -q file:///rig/origin slubd
	cd slubd
	# To save time: the packages have shown that an optimised build works.
	CFLAGS='-O0 -g0' follow_manual install 'From source'
	cmp systemd/slubd.conf "$CONFIG"
	systemd-sysusers
	systemctl daemon-reload
	echo 'hugepages = off' >"$CONFIG"
	systemctl start slubd.socket
	slubctl check
	[[ $(readlink "/proc/$(show MainPID slubd.service)/exe") == /usr/local/bin/slubd ]]
}

make_system || die "cannot make a system to install into"
for name in lintian_has_no_error_or_warning installing_starts_the_socket_alone \
	each_package_has_its_own_files python_uses_the_packaged_library_and_daemon \
	the_guide_sizes_and_starts_a_heap the_guide_grants_access_and_separates_heaps; do
	run_case "$name" "$name"
done
for tool in pkg-config cmake meson; do
	run_case "${tool}_builds_with_the_packages" programs_run "$tool" '(/usr)?/lib/[^/]+'
done
for name in an_upgrade_keeps_every_object_and_socket the_guide_resizes_inspects_and_stops \
	an_upgrade_across_formats_leaves_the_restart_to_the_operator \
	removal_stops_every_unit_and_a_purge_takes_the_configuration \
	a_subproject_gives_both_libraries a_clone_installs_from_source; do
	run_case "$name" "$name"
done
for tool in pkg-config cmake; do
	run_case "${tool}_builds_with_the_installed_clone" programs_run "$tool" '/usr/local/lib/[^/]+'
done
finish_cases
