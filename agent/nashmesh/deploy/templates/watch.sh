#!/bin/sh
# Watch the run. Try --web.
here=$(dirname "$0")
exec nashmesh watch @OPTIONS@
