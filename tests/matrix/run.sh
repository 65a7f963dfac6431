#!/usr/bin/env bash
# run.sh [PART...]: all the tests on each version of Spark, and as the part `platforms` the tests in
# this folder, as many parts at a time as there are cores. A failure does not stop the rest. The newest
# Spark is that of .venv, and the others are installed in .venvs, which also gets a log of each part.
set -euo pipefail
cd "$(dirname "$0")/../.."

all=(3.5 4.2 4.0 4.1 platforms)
[ $# != 0 ] || set -- "${all[@]}"
if unknown=$(printf '%s\n' "$@" | grep -vxFf <(printf '%s\n' "${all[@]}")); then
  echo "The matrix has no part $unknown. Its parts are: ${all[*]}" >&2
  exit 2
fi

for version in 3.5 4.0 4.1; do
  [[ " $* " == *" $version "* || " $* " == *" platforms "* ]] || continue
  venv=.venvs/$version
  tests/matrix/install.sh "$version" "$venv" "$venv/bin/pip" install --quiet \
    --constraint constraints.txt --editable '.[dev]'
  "$venv/bin/bsa" jars >/dev/null
done

part() {
  local log=.venvs/$1.log pytest=(-p no:cacheprovider --durations 20) work
  work=$(mktemp -d)
  pytest+=(--basetemp "$work/tests")
  case $1 in
    4.2) .venv/bin/bsa demo --out "$work/demo" && .venv/bin/pytest "${pytest[@]}" ;;
    platforms) .venv/bin/pytest "${pytest[@]}" tests/matrix/test_*.py ;;
    *) ".venvs/$1/bin/pytest" "${pytest[@]}" ;;
  esac >"$log" 2>&1
  local status=$?
  rm -rf "$work"
  echo "$1: $(tail -n 1 "$log" | tr -d =) ($log)"
  return "$((status != 0))"
}

export -f part
printf '%s\n' "$@" | xargs -n 1 -P "$(getconf _NPROCESSORS_ONLN)" bash -c 'part "$0"'
