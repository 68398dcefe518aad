#!/usr/bin/env bash
# AddressSanitizer and valgrind, with the library as it is built for everyone.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
unset SLUB_CHECKER ASAN_OPTIONS LSAN_OPTIONS VALGRIND_OPTS

# build COMPILER shared|static [OPTION...]
build() {
	local library=("$LIBSLUB" "-Wl,-rpath,${LIBSLUB%/*}")
	[[ $2 == shared ]] || library=("$LIBSLUB_STATIC" -lprotobuf-c)
	"$1" -gdwarf-4 "${@:3}" -I"$SOURCE_DIR/client/include" -o "$SCRATCH/$1-$2${3:+-asan}" \
		"$SOURCE_DIR/tests/integration/checkers/subject.c" "${library[@]}"
}

asan_finds_faults() {
	local fault object
	start_private_daemon --size 64M --hugepages off "${@:2}"
	for fault in overflow use-after-free; do
		for object in 'general '{1,13,64,4096,262144,1048576} 'cache '{20,64} \
			{realloc,persistent,bulk,sheaf,taken,peeked,received,broadcast,root,member}' 128'; do
			# shellcheck disable=SC2086 # two arguments
			ASAN_OPTIONS=symbolize=0 expect_status 1 "$SCRATCH/$1-asan" "$fault" $object
			expect_output 'AddressSanitizer: use-after-poison'
			expect_output 'WRITE of size 1 '
		done
	done
	for fault in 'underflow cache 20' use-after-{realloc,release}' general 20' \
		use-after-{,big-}end' member 20'; do
		# shellcheck disable=SC2086 # three arguments
		ASAN_OPTIONS=symbolize=0 expect_status 1 "$SCRATCH/$1-asan" $fault
		expect_output 'WRITE of size 1 '
	done
	SLUB_CHECKER=0 expect_status 0 "$SCRATCH/$1-asan" overflow general 13
}

asan_names_the_culprit() {
	start_private_daemon --size 64M --hugepages off
	expect_status 1 "$SCRATCH/gcc-shared-asan" overflow general 13
	expect_output '#0 .* in culprit .*subject.c:[0-9]+'
}

asan_passes_correct_use() {
	start_private_daemon --size 64M --hugepages off "${@:2}"
	expect_status 0 "$SCRATCH/$1-asan" correct
	[[ ! -s output ]]
	"$SLUBCTL" check
}

# gcc's runtime cannot bear every random layout of addresses. The subject wants what it frees to
# reach its child, so there are no CPU lists, as under the other checkers.
tsan_passes_correct_use() {
	start_private_daemon --size 64M --hugepages off
	gcc -fsanitize=thread -I"$SOURCE_DIR/client/include" -o subject \
		"$SOURCE_DIR/tests/integration/checkers/subject.c" "$LIBSLUB" "-Wl,-rpath,${LIBSLUB%/*}"
	GLIBC_TUNABLES=glibc.pthread.rseq=0 expect_status 0 setarch -R ./subject correct
	[[ ! -s output ]]
}

# memcheck STATUS ARGUMENT...
memcheck() {
	expect_status "$1" valgrind -q --error-exitcode=9 --leak-check=full --read-inline-info=no \
		"$SCRATCH/gcc-shared" "${@:2}"
}

# valgrind_finds ARGUMENTS REPORT [DAEMON_OPTION...]
valgrind_finds() {
	start_private_daemon --size 64M --hugepages off "${@:3}"
	# shellcheck disable=SC2086 # three arguments
	memcheck 9 $1
	expect_output 'at .* culprit '
	expect_output "is $2"
}

shared_kib() {
	stat -L -c %b /proc/"$DAEMON_PID"/fd/* | awk '{ sum += $1 } END { print int(sum / 2) }'
}

# A search for leaks that read the sparse files would fill them.
valgrind_passes_correct_use() {
	start_private_daemon --size 64M --hugepages off "$@"
	memcheck 0 correct
	[[ ! -s output ]]
	(($(shared_kib) < 48 * 1024))
	"$SLUBCTL" check
}

for program in gcc-shared clang-static; do
	run_case "build $program" build "${program%-*}" "${program#*-}" -fsanitize=address
	run_case "ASan finds faults, $program" asan_finds_faults "$program"
	run_case "ASan passes correct use, $program" asan_passes_correct_use "$program"
done
run_case 'ASan names the culprit' asan_names_the_culprit
for option in --debug=FZPU --size-classes=packed; do
	run_case "ASan finds faults, $option" asan_finds_faults gcc-shared "$option"
	run_case "ASan passes correct use, $option" asan_passes_correct_use gcc-shared "$option"
done

run_case 'TSan passes correct use' tsan_passes_correct_use

run_case 'build for valgrind' build gcc shared
run_case 'valgrind finds an overflow' valgrind_finds 'overflow general 64' \
	"0 bytes after a block of size 64 alloc'd"
run_case 'valgrind finds an overflow, large' valgrind_finds 'overflow general 1048576' \
	"0 bytes after a block of size 1,048,576 alloc'd"
run_case 'valgrind finds a use after free' valgrind_finds 'use-after-free received 20' \
	"0 bytes inside a block of size 20 free'd" --debug=FZPU
run_case 'valgrind finds a use after free, packed' valgrind_finds 'use-after-free general 13' \
	"0 bytes inside a block of size 13 free'd" --size-classes=packed
run_case 'valgrind finds a use after the end of a group' valgrind_finds 'use-after-end member 20' \
	"0 bytes inside a block of size 20 free'd"
run_case 'valgrind finds an overflow of a member' valgrind_finds 'overflow member 20' \
	"0 bytes after a block of size 20 alloc'd"
run_case 'valgrind passes correct use' valgrind_passes_correct_use
run_case 'valgrind passes correct use, --debug' valgrind_passes_correct_use --debug=FZPU
finish_cases
