# shellcheck shell=bash
# The fuzzers' first inputs. Each seeds_TARGET writes files into the current directory.

# little_endian BYTES NUMBER
little_endian() {
	local at
	for ((at = 0; at < $1; at++)); do
		printf '%b' "\\x$(printf %02x $(($2 >> 8 * at & 255)))"
	done
}

# request TEXT: a Request, from protobuf's text format.
request() {
	protoc --proto_path="$SOURCE_DIR/proto" --encode=slubd.Request slub.proto <<<"$1"
}

# bodies NAME REQUEST...: the same conversation at once, trickled, and cut off.
bodies() {
	local name=$1 text mode
	shift
	for text; do
		request "$text"
		printf '####'
	done >"$name"
	for mode in 0 2 4; do
		{ little_endian 1 $mode && cat -- "$name"; } >"$name-$mode"
	done
	rm -- "$name"
}

# frame TEXT: of a short request.
frame() {
	little_endian 3 0
	little_endian 1 "$(request "$1" | wc -c)"
	request "$1"
}

seeds_request() {
	local named=54 # the slot after the general caches
	bodies attach 'attach { want_memory: true uses_rseq: true }' 'attach {}' \
		'report { name: "clients" }' 'report { name: "clients" format: FORMAT_JSON }'
	bodies rename 'attach { command: "a name of more than 15 bytes" }' \
		'rename { owner: 8192 command: "n" program: 1 }' 'report { name: "clients" }'
	bodies grow 'grow { cache { index: 9 serial: 10 } wants_list: true cpu: 1 }' \
		'grow { cache { index: 1 serial: 2 } grants: 1 this_arena: true arena: 0 }' \
		'report { name: "slabinfo" }' 'shrink { cache { index: 9 serial: 10 } }'
	bodies large 'grow { cache { serial: 1 } size: 3000000 align: 2097152 }' \
		'grow { cache { serial: 1 } size: 3500000 align: 4096 extends: 2 }' \
		'grow { cache { serial: 1 } size: 300000 align: 4096 wants_room: true }' \
		'grow { cache { serial: 1 } size: 4000000 grants: 1 }' 'report { name: "buddyinfo" }'
	bodies cache 'cache_open { name: "c" size: 200 align: 64 flags: 65536 }' \
		'cache_open { name: "c" size: 100 }' \
		"grow { cache { index: $named serial: $((named + 1)) } wants_list: true }" \
		'report { name: "slabinfo" format: FORMAT_JSON }' \
		"cache_destroy { cache { index: $named serial: $((named + 1)) } }"
	bodies name 'publish { name: "n" ref: 8 owner: 8192 }' \
		'publish { name: "n" ref: 9 owner: 8192 }' \
		'publish { name: "m" ref: 10 owner: 8192 withdrawals: 1 }' \
		'lookup { name: "n" }' 'lookup { name: "\303\251" }'
	bodies statistics 'census {}' 'report { name: "metrics" }' 'cache_limit { cache {} objects: 9 }' \
		'cache_find { name: "kmalloc-8" }' 'report { name: "slab/kmalloc-8" }' \
		'report { name: "slab/kmalloc-8/objects" format: FORMAT_JSON }' 'recount {}'
	bodies listing 'publish { name: "n" ref: 8 owner: 8192 }' 'report { name: "names" }' \
		'report { name: "objects" arguments { key: "limit" value: "2" }
			arguments { key: "cursor" value: "4097" } arguments { key: "program" value: "0" } }' \
		'report { name: "objects" format: FORMAT_JSON arguments { key: "owner" value: "8192" }
			arguments { key: "cache" value: "kmalloc-8" } }' \
		'map_slabs { cache: "kmalloc-8" cursor: 1 limit: 1 }' 'report { name: "slab/kmalloc-8/map" }'
	bodies free 'publish { name: "n" ref: 8 owner: 8192 }' 'free_object { name: "n" }' \
		'free_object { ref: 9 format: FORMAT_JSON }' 'free_object { ref: 9 }'
	bodies filter 'free_object_dry_run { ref: 8 }' 'free_objects { program: "0" dry_run: true }' \
		'free_objects { cache: "kmalloc-8" include_published: true limit: 1 cursor: 1 }'
	bodies channel 'channel_open { name: "c" capacity: 3 }' 'channel_open { name: "c" }' \
		'report { name: "channels" }' \
		"channel_destroy { channel { serial: $((named + 1)) } }" 'check {}'
	bodies acked 'channel_open { name: "a" capacity: 3 kind { acked: true } }' \
		'channel_open { name: "a" kind {} }' 'report { name: "metrics" }' \
		"channel_destroy { channel { serial: $((named + 1)) } }" 'check {}'
	bodies transient 'channel_open { capacity: 2 kind { inbox: true } owner: 8192 }' \
		'channel_open { name: "t" capacity: 1 kind { acked: true transient: true } owner: 8192 }' \
		'channel_open { name: "t" }' 'channel_open { capacity: 1 kind { inbox: true } owner: 1 }' \
		'report { name: "channels" format: FORMAT_JSON }' 'report { name: "channels" }'
	bodies manage 'resize { size: 8388608 }' 'check { format: FORMAT_JSON }' \
		'shrink { release: true }' 'report { name: "meminfo" }'
	{
		little_endian 1 1
		frame 'hello { protocol_version: 1 }'
		frame 'check {}'
		frame 'hello { protocol_version: 2 layout_version: 2 heap_id: 1 }'
	} >raw
}

# edit TARGET FLAGS PART INDEX OFFSET VALUE: a struct edit, in a file of its own.
edit() {
	local IFS=-
	{
		little_endian 1 "$1" && little_endian 1 "$2" && little_endian 2 "$3"
		little_endian 2 "$4" && little_endian 2 "$5" && little_endian 8 "$6"
	} >"edit-$*"
}

seeds_recover() {
	local add=8 sealed_add=9 sealed_clone=13 pending=11 part offset
	printf x >undamaged
	for part in {0..6}; do
		edit 0 $add "$part" 1 4 1
		edit 0 $pending "$part" 1 4 0
		edit 0 $sealed_clone "$part" 2 4 0
		edit 1 $sealed_add "$part" 0 0 255
		for offset in 4 6 8 12 16; do
			edit 0 $sealed_add "$part" 1 $offset 1
		done
	done
	edit 1 $sealed_add 16 0 0 1
	for offset in 8 36 44 56 720 724 728 732 744 976; do
		edit 2 $sealed_add 0 0 $offset 1
	done
	for part in {0..9}; do
		edit 3 $add "$part" 8 3 16
	done
	edit 4 $add 0 0 8 1
	edit 4 $add 0 0 704 1
	edit 5 $add 0 0 0 1
}
