FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml requirements.lock README.md ./
COPY estimator estimator
COPY service service
COPY simulator simulator
COPY ybus ybus
RUN python -m venv /opt/ybus && /opt/ybus/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM python:3.11-slim
COPY --from=build /opt/ybus /opt/ybus
RUN useradd --create-home --uid 10001 ybus && install -d -o ybus -g ybus /data
USER 10001
# The service refuses to start on this address until it is given YBUS_TOKEN or YBUS_TOKENS_FILE.
ENV PATH=/opt/ybus/bin:$PATH YBUS_HOST=0.0.0.0 YBUS_PORT=8000 YBUS_DATA_DIR=/data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python", "-m", "service.host.healthcheck"]
ENTRYPOINT ["ybus"]
CMD ["serve"]
