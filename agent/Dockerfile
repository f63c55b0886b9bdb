# One image serves every agent and the observer. It holds nobody's data.
FROM python:3.13-slim
COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY agent/nashmesh /src/agent/nashmesh
RUN pip install --no-cache-dir -c /src/constraints.txt "/src[fast,web]" \
 && rm -r /src \
 && useradd --uid 10001 --no-create-home nashmesh \
 && mkdir -m 1777 /state /results
USER 10001
ENTRYPOINT ["nashmesh"]
