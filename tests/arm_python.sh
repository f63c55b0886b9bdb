#!/bin/sh
# Makes an aarch64 Python with nashmesh[fast] in the given folder, and prints its path.
# It needs Debian and qemu-user. Only wheels are installed, so it fails if a dependency has none.
set -eu
mkdir -p "$1/apt/lists/partial" "$1/apt/archives/partial"
folder=$(cd "$1" && pwd) project=$(cd "$(dirname "$0")/.." && pwd)
: >"$folder/apt/status"
apt="apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
     -o Dir::State=$folder/apt -o Dir::State::status=$folder/apt/status -o Dir::Cache=$folder/apt"
{
    $apt update
    $apt install -y --download-only --no-install-recommends python3 libstdc++6
    for package in "$folder"/apt/archives/*.deb; do dpkg -x "$package" "$folder/root"; done
    [ -e "$folder/root/lib" ] || ln -s usr/lib "$folder/root/lib"
    version=$(basename "$(readlink "$folder/root/usr/bin/python3")" | sed 's/python//')
    python3 -m pip wheel -q --no-deps -w "$folder" "$project"
    python3 -m pip install -q --upgrade --target "$folder/packages" -c "$project/constraints.txt" \
        --only-binary=:all: --python-version "$version" \
        --platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64 \
        "$(ls "$folder"/nashmesh-*.whl)[fast]"
} >&2
cat >"$folder/python" <<END
#!/bin/sh
PYTHONPATH="$folder/packages" exec qemu-aarch64 -L "$folder/root" "$folder/root/usr/bin/python3" "\$@"
END
chmod +x "$folder/python"
echo "$folder/python"
