FROM python:3.13-slim
COPY @WHEEL@ /tmp/
# The arithmetic is pinned to the versions of whoever split the game, so that the bits agree.
# uvloop has no 32-bit wheel, and pip cannot tell: a 32-bit system on a Pi 4 reports aarch64.
RUN fast=$(python -c 'import sys; print("fast," if sys.maxsize > 2**32 else "")') \
 && pip install --no-cache-dir "/tmp/@WHEEL@[${fast}@EXTRAS@]" @PINS@ \
 && useradd --uid 10001 --no-create-home nashmesh \
 && mkdir -m 1777 /state /results
USER 10001
ENTRYPOINT ["nashmesh"]
