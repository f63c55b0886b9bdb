#!/bin/sh
# Installs Home Assistant into the folder $1, and prints the path of its Python.
# It needs Python 3.13, which PYTHON may name.
set -eu
folder=$1
if [ ! -x "$folder/bin/hass" ]; then
    "${PYTHON:-python3.13}" -m venv "$folder"
    "$folder/bin/pip" install --quiet uv
    # These two are for voice control, and have no wheels.
    printf '%s; sys_platform == "never"\n' pymicro-vad pyspeex-noise >"$folder/override.txt"
    "$folder/bin/uv" pip install --quiet --python "$folder/bin/python" --override "$folder/override.txt" \
        homeassistant==2025.4.4 paho-mqtt==2.1.0
fi >&2
echo "$folder/bin/python"
