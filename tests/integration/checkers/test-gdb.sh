#!/usr/bin/env bash
# The gdb script, on a live client whose libslub is stripped.
# shellcheck source=tests/project/scripts/cases.sh
source "$SOURCE_DIR/tests/project/scripts/cases.sh"
export PATH=${SLUBCTL%/*}:$PATH LD_LIBRARY_PATH=$SCRATCH
GDB=(gdb -nx -batch -iex 'set debuginfod enabled off' -x "$SOURCE_DIR/tools/slub-gdb.py")

strip -o "$SCRATCH/$(objdump -p "$LIBSLUB" | awk '$1 == "SONAME" { print $2 }')" "$LIBSLUB"

# whatis EXPRESSION...: each line of an answer goes to "output" with its expression in front.
whatis() {
	local expression commands=()
	for expression; do
		commands+=(-ex "echo @$expression\\n" -ex "slub-whatis $expression")
	done
	"${GDB[@]}" -ex 'break scene_is_set' -ex run -ex finish -ex 'info sharedlibrary slub' \
		"${commands[@]}" -ex 'echo @\n' --args "$SCENE" objects ${OTHER:+"$OTHER"} 2>&1 |
		awk '/^@/ { asked = substr($0, 2) " "; next } { print asked $0 }' | tee output
	expect_output "Yes \(\*\) +$SCRATCH/libslub"
}

# What the client has printed.
told() {
	sed -n "s/^$1=//p" output
}

test_tables_match_the_headers() {
	cat >asserts.py <<-'END'
		print('#include "client/handle/object.h"\n#include "shm/claim.h"')
		checks = [f'{name} == {value}u' for name, value in vars(CONSTANTS).items()]
		checks += [f'HOLDER_{kind[0]} == {number}' for number, kind in enumerate(KINDS)]
		checks += [f'HOLDER_KINDS == {len(KINDS)}',
		           f'sizeof(struct shm_region) == {struct_size("shm_region")}',
		           f'sizeof(struct shm_cell) == {struct_size("shm_cell")}',
		           'offsetof(struct slub_heap, address) == offsetof(struct slub_heap, id) + 8']
		for name, fields in STRUCTS.items():
		    origin = 'sizeof(((struct slub_heap *)0)->wiped_pages)' if name == 'slub_heap' else 0
		    for field, (offset, form) in fields.items():
		        checks += [f'offsetof(struct {name}, {field}) == {origin} + {offset}',
		                   f'sizeof(((struct {name} *)0)->{field}) == {struct.calcsize(form)}']
		for check in checks:
		    print(f'static_assert({check}, "update tools/slub-gdb.py");')
	END
	"${GDB[@]}" -x asserts.py >asserts.c
	grep -q HOLDER_KINDS asserts.c
	cc -D_GNU_SOURCE -fsyntax-only -I"$SOURCE_DIR" asserts.c
}

test_objects_in_each_state() {
	start_private_daemon --size 64M --hugepages off
	whatis owned offered persistent foreign freed named+199 named+200 named-1 large+900000 \
		sent claimed returned lent root member mapped 'owned+(200<<20)' '&owned' nonsense ''
	expect_output "^owned offset: $(told offset)$"
	expect_output '^owned object: .* of 64 bytes; the address is 0 bytes inside it'
	expect_output '^owned cache:  kmalloc-64, index'
	expect_output '^owned slab:   [1-9][0-9]*, object [0-9]+ of [0-9]+$'
	expect_output '^owned state:  allocated$'
	expect_output "^owned owner:  client $(told owner), pid $(told pid)$"
	expect_output '^offered state:  allocated, and a ref is out'
	expect_output "^offered ref:    $(told ref)$"
	expect_output '^persistent owner:  the heap'
	expect_output "^foreign owner:  client [0-9]+, pid $(told child)$"
	expect_output '^sent state:  (persistent, and sent to|queued in) a channel'
	expect_output '^claimed state:  claimed in a channel'
	expect_output '^claimed owner:  channel 2$'
	expect_output "^claimed worker: client $(told owner), pid $(told pid)$"
	expect_output '^claimed claims: 1$'
	expect_output '^returned state:  given back, and queued in a channel'
	expect_output '^mapped state:  an entry or a value in a map'
	expect_output '^mapped owner:  map [0-9]+$'
	expect_output '^lent state:  without an owner'
	expect_output '^root group:  a root'
	expect_output '^root object: .* of 32 bytes'
	expect_output "^member group:  a member of the root at $(told root)$"
	expect_output "^member owner:  client $(told owner), pid $(told pid)$"
	expect_output '^freed state:  free'
	expect_output '^named\+199 cache:  jobs,'
	expect_output '^named\+199 object: .* of 200 bytes; the address is 199 bytes inside it'
	expect_output '^named\+200 object: .* 0 bytes after it'
	expect_output '^named-1 object: .* 1 bytes before it'
	expect_output '^large\+900000 object: .* of 1048576 bytes; the address is 900000 bytes inside'
	expect_output '^large\+900000 cache:  kmalloc-large,'
	expect_output '^owned\+\(200<<20\) state:  in no object'
	expect_output '^&owned .* is in no heap'
	expect_output '^nonsense No symbol'
	expect_output '^ Usage: slub-whatis'
}

test_packed_objects_and_a_second_heap() {
	export OTHER=$PWD/other
	setpriv --pdeathsig TERM "$SLUBD" --socket "$OTHER" --size 64M --hugepages off &
	wait_until "$SLUBCTL" --socket "$OTHER" buddyinfo
	start_private_daemon --size 64M --hugepages off --size-classes packed
	whatis offered+63 elsewhere
	kill $! && wait $!
	expect_output '^offered\+63 object: .* of 64 bytes; the address is 63 bytes inside it'
	expect_output "^offered\+63 ref:    $(told ref)$"
	expect_output '^elsewhere cache:  kmalloc-512,'
}

test_red_zones_without_slubctl() {
	start_private_daemon --size 64M --hugepages off --debug Z
	ln -s /bin/false slubctl
	PATH=$PWD:$PATH whatis named large-1
	expect_output '^large-1 object: .* 1 bytes before it'
	expect_output '^named cache:  \(slubctl could not tell its name\), index [0-9]+'
	expect_output '^named state:  allocated$'
}

run_test_functions
