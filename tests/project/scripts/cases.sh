# shellcheck shell=bash
# Runs a test script's cases and reports them in TAP. A case is a function that runs in a subshell
# under `set -e`, in an empty directory; it fails as soon as one of its commands does. What it leaves
# running is ended before the next case begins.

# shellcheck source=scripts/lib.sh
source "$SOURCE_DIR/scripts/lib.sh"

case_count=0 case_failures=0
SCRATCH=$(make_private_dir) || exit
trap 'rm -rf -- "$SCRATCH"' EXIT
trap 'exit 143' INT TERM

# end_leftovers DIR: the programs that the case of DIR started. They are known by their
# environment, since some have left their parent, their process group and their session.
end_leftovers() {
	local pids pid
	while pids=$(grep -slzxF "TEST_CASE=$1" /proc/[0-9]*/environ | cut -d/ -f3); [[ $pids ]]; do
		xargs kill -KILL <<<"$pids" 2>/dev/null
		# A dying process loses its environment first, and its locks and sockets last.
		for pid in $pids; do
			wait_until has_ended "$pid"
		done
	done
}

# run_case NAME COMMAND...
run_case() {
	local name=$1 dir=$SCRATCH/$((++case_count))
	shift
	mkdir "$dir"
	(
		set -eEo pipefail
		trap 'note "line $LINENO failed: $BASH_COMMAND"' ERR
		trap stop_private_daemon EXIT
		export TEST_CASE=$dir
		cd "$dir"
		"$@"
	) &>"$dir.log" </dev/null
	# Testing the subshell itself would turn `set -e` off inside it.
	local status=$?
	end_leftovers "$dir"
	if ((status == 0)); then
		echo "ok $case_count - $name"
	else
		echo "not ok $case_count - $name"
		# Of a failed TAP test, meson shows only the standard error.
		{ echo "--- $name" && tail -n 100 "$dir.log" | cat -v; } >&2
		((++case_failures))
	fi
	rm -rf -- "$dir"
}

finish_cases() {
	echo "1..$case_count"
	((case_count > 0 && case_failures == 0))
}

# Every function named test_* is a case.
run_test_functions() {
	local name
	for name in $(compgen -A function test_); do
		run_case "${name#test_}" "$name"
	done
	finish_cases
}

# expect_status STATUS COMMAND...: leaves both of the command's outputs in the file "output".
expect_status() {
	local wanted=$1 status=0
	shift
	"$@" &>output || status=$?
	cat output
	((status == wanted)) || die "status $status instead of $wanted from: $*"
}

# expect_output REGEX
expect_output() {
	grep -aqE -- "$1" output || die "no line of the output matches: $1"
}

# wait_until COMMAND...
wait_until() {
	local deadline=$((SECONDS + 60))
	until "$@"; do
		((SECONDS < deadline)) || die "timed out waiting for: $*"
		sleep 0.01
	done
}

# A zombie has ended too: an orphan's may linger in a container.
has_ended() {
	[[ $(ps -o stat= -p "$1") != [^Z]* ]]
}
