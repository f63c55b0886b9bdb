FROM python:3.13-slim
COPY @WHEEL@ /tmp/
RUN pip install --no-cache-dir "/tmp/@WHEEL@[fast,web]" \
 && useradd --uid 10001 --no-create-home nashmesh \
 && mkdir -m 1777 /state /results
USER 10001
ENTRYPOINT ["nashmesh"]
