#!/bin/sh
# Usage: embed.sh FILE...
# Prints the C source of route.h's page_files.
set -eu

echo '#include "daemon/gateway/route.h"'
echo 'const struct page_file page_files[] = {'
for file; do
	bytes=$(od -An -v -tu1 -- "$file")
	echo "{ \"${file##*/}\", (const unsigned char[]){"
	echo "$bytes" | sed 's/[0-9][0-9]*/&,/g'
	echo "0 }, $(wc -c <"$file") },"
done
echo '{ 0 } };'
