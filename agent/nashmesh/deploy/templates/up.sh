#!/bin/sh
# Starts this node's container. It first notes in .env what only the host knows: who owns the
# player's files, and the address of each .local name, which a container cannot look up.
set -eu
cd "$(dirname "$0")"
facts="NASHMESH_UID=$(stat -c %u player.toml)" number=0
for host in @HOSTS@; do
    number=$((number + 1))
    address=$(getent ahostsv4 "$host" | awk '{ print $1; exit }')
    [ -n "$address" ] || { echo "cannot find the address of $host: is that host up?" >&2; exit 3; }
    facts="$facts NASHMESH_ADDRESS_$number=$address"
done
{ grep -sv -e ^NASHMESH_UID= -e ^NASHMESH_ADDRESS_ .env || true; printf '%s\n' $facts; } >.env.new
mv .env.new .env
exec docker compose up -d "$@"
