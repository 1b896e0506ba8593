#!/bin/sh
# Runs the nvcc command that it is given. The PTX and what ptxas says go in <object>.findings, for report.ts.
for argument; do
  [ "$previous" = -o ] && folder=$argument.findings
  previous=$argument
done
rm -rf "$folder" && mkdir -p "$folder" || exit
"$@" --keep --keep-dir "$folder" --ptxas-options=--verbose 2>"$folder/ptxas.log"
status=$?
find "$folder" -type f ! -name '*.ptx' ! -name ptxas.log -delete
[ $status = 0 ] || grep -v -e '^ptxas info' -e 'bytes stack frame' "$folder/ptxas.log" >&2
exit $status
