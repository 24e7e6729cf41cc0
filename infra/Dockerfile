FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml requirements.txt README.md LICENSE ./
COPY shared shared
COPY services services
RUN python -m venv /opt/wattherd \
    && /opt/wattherd/bin/pip install --no-cache-dir --constraint requirements.txt .

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home wattherd \
    && install -d -o wattherd /var/lib/wattherd
COPY --from=build /opt/wattherd /opt/wattherd
ENV PATH=/opt/wattherd/bin:$PATH \
    WATTHERD_CONFIG=/etc/wattherd/wattherd.toml \
    NUMBA_CACHE_DIR=/var/lib/wattherd/numba \
    XDG_CACHE_HOME=/var/lib/wattherd/cache \
    PYTHONUNBUFFERED=1
USER 10001
ENTRYPOINT ["wattherd"]
