#!/bin/sh
# Installs Mosquitto for this game as a systemd service and starts it:  sudo ./install.sh [--no-start]
set -eu
cd "$(dirname "$0")"
[ "$(id -u)" = 0 ] || { echo "run this as root: sudo ./install.sh" >&2; exit 2; }
if ! command -v mosquitto >/dev/null; then
    apt-get update -qq
    apt-get install -y -qq mosquitto
    # The package starts a broker of its own, which might take our port.
    systemctl disable --now mosquitto 2>/dev/null || true
fi

home=/etc/nashmesh/broker
rm -rf "$home"
install -d -m 755 /etc/nashmesh
install -d -m 700 -o mosquitto -g mosquitto "$home"
for file in acl passwords home-passwords ca.pem cert.pem key.pem; do
    if [ -f "$file" ]; then install -m 600 -o mosquitto -g mosquitto "$file" "$home"; fi
done
# From version 2.1 on, Mosquitto checks passwords and access in plugins.
prefix=$(dirname "$(readlink -f "$(command -v mosquitto)")")/..
plugin=$(find "$prefix"/lib* -maxdepth 3 -name mosquitto_acl_file.so 2>/dev/null | head -n 1)
if [ -n "$plugin" ]; then
    sed "s| PLUGINS/| $(readlink -f "$(dirname "$plugin")")/|" installed-2.1.conf |
        install -m 644 /dev/stdin "$home/mosquitto.conf"
else
    install -m 644 installed.conf "$home/mosquitto.conf"
fi
install -m 644 nashmesh-broker.service /etc/systemd/system/

if [ "${1:-}" != --no-start ]; then
    systemctl daemon-reload
    systemctl stop nashmesh-broker
    for port in @PORTS@; do
        [ -z "$(ss -Hltn "sport = :$port")" ] || {
            echo "port $port is taken. If by a Mosquitto that you do not need, run  sudo systemctl" \
                "disable --now mosquitto  and then this again; or split with another port." >&2
            exit 2
        }
    done
    systemctl enable --now nashmesh-broker
    echo The broker is at @URL@
fi
