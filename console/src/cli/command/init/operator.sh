#!/bin/sh
# Runs a qualm command on the cluster, or with none opens the console.
here=$(cd "$(dirname "$0")" && pwd)
url=FIRST_URL
export QUALM_URL="${QUALM_URL:-$url}" QUALM_CA_FILE="$here/ca.pem"
export QUALM_TOKEN_FILE="${QUALM_TOKEN_FILE:-$here/operator.token}"
[ $# -gt 0 ] || set -- attach
exec qualm "$@"
