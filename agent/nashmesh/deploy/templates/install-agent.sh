#!/bin/sh
# Installs this node's agent as a systemd service and starts it:  sudo ./install.sh
#   --new-run    first drop the state of the run before (do so on every node)
#   --no-start   install only
set -eu
cd "$(dirname "$0")"
slug=@SLUG@ user=@USER@ serving='@SERVING@' start=true new_run=false
for option; do
    case $option in
        --new-run) new_run=true ;;
        --no-start) start=false ;;
        *) echo "usage: sudo ./install.sh [--new-run] [--no-start]" >&2; exit 2 ;;
    esac
done
[ "$(id -u)" = 0 ] || { echo "run this as root: sudo ./install.sh" >&2; exit 2; }
python=${PYTHON:-python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    { echo "nashmesh needs Python 3.11 or later; name one with PYTHON=..." >&2; exit 2; }
umask 022

if [ -d /run/systemd/system ]; then systemctl stop "nashmesh-$slug" 2>/dev/null || true; fi
[ -x /opt/nashmesh/bin/pip ] || "$python" -m venv /opt/nashmesh ||
    { echo "install Python's venv module first: apt install python3-venv" >&2; exit 2; }
# uvloop has no 32-bit wheel, and pip cannot tell: a 32-bit Pi OS on a Pi 4 reports aarch64.
extras=@EXTRAS@
if "$python" -c 'import sys; sys.exit(sys.maxsize <= 2**32)'; then extras=fast${extras:+,$extras}; fi
# The versions of whoever split the game, since another NumPy may draw other samples.
pins=${PINS-@PINS@}
/opt/nashmesh/bin/pip install --quiet "./@WHEEL@${extras:+[$extras]}" $pins || {
    echo "cannot install nashmesh with $pins. If this Python has no such versions, name another" \
        "with PYTHON=..., or give every node the same others with PINS=..." >&2
    exit 2
}
/opt/nashmesh/bin/pip install --quiet --force-reinstall --no-deps "./@WHEEL@"

id "$user" >/dev/null 2>&1 ||
    useradd --system --user-group --no-create-home --shell /usr/sbin/nologin "$user"
home=/etc/nashmesh/$slug
rm -rf "$home"
mkdir -p /etc/nashmesh
mkdir -m 750 "$home"
cp -R player.* "$home"
chown -R "root:$user" "$home"
chmod -R u=rwX,g=rX,o= "$home"
install -m 644 "nashmesh-$slug.service" /etc/systemd/system/
if $new_run; then rm -f "/var/lib/nashmesh/$slug/checkpoint.bin"; fi

[ -n "$serving" ] || echo "To test it:    sudo /opt/nashmesh/bin/nashmesh agent $home/player.toml --check"
if $start; then
    systemctl daemon-reload
    systemctl enable --now "nashmesh-$slug"
    echo "To follow it:  journalctl -fu nashmesh-$slug"
fi
[ -n "$serving" ] || echo "Its result will be /var/lib/nashmesh/$slug/result.json"
