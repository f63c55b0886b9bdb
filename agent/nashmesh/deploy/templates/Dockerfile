FROM python:3.13-slim
COPY @WHEEL@ /tmp/
# The arithmetic is pinned to the versions of whoever split the game, so that the bits agree.
RUN pip install --no-cache-dir "/tmp/@WHEEL@[fast,web]" @PINS@ \
 && useradd --uid 10001 --no-create-home nashmesh \
 && mkdir -m 1777 /state /results
USER 10001
ENTRYPOINT ["nashmesh"]
