# shellcheck shell=bash
# What the built programs and library offer, and what the man pages say, for tests to compare.

# help_options PROGRAM
help_options() {
	"$1" --help | grep -oP '^  \K--[a-z-]+' | sort
}

help_commands() {
	"$SLUBCTL" --help | sed -n '/^Commands:/,/^$/p' | grep -oP '^  \K[a-z]+' | sort
}

exported_functions() {
	nm -D --defined-only "$LIBSLUB" | grep -oP ' T \K\w+' | sort
}

# Those that a program can call: the exported ones, and the header's inline ones.
public_functions() {
	{
		exported_functions
		grep -oP '^static __inline__ .*?\Kslub_\w+(?=\()' "$SOURCE_DIR/client/include/slub.h"
	} | sort
}

# page_part FILE HEADING: the text that a reader sees from there to the next heading.
page_part() {
	mandoc -T ascii "$1" | sed 's/.\x08//g' |
		awk -v heading="$2" '/^(   )?[^ ]/ { sub(/^ +/, ""); inside = $0 == heading; next } inside'
}
