# export YBUS_TOKEN=$(openssl rand -hex 24) REDIS_PASSWORD=$(openssl rand -hex 24)
# docker compose up --build
services:
  redis:
    image: redis:7.2
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --maxmemory
      - 2gb
      - --maxmemory-policy
      - noeviction
      - --requirepass
      - ${REDIS_PASSWORD:?set REDIS_PASSWORD to a secret of letters and digits}
    volumes:
      - redis-data:/data
    restart: unless-stopped

  service:
    build: .
    command: [serve]
    environment:
      YBUS_REDIS: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD to a secret of letters and digits}@redis:6379
      YBUS_TOKEN: ${YBUS_TOKEN:?set YBUS_TOKEN to a secret}
    ports:
      - 127.0.0.1:8000:8000
    depends_on:
      - redis
    init: true
    stop_grace_period: 45s
    restart: unless-stopped

  simulator:
    build: .
    command: [simulate, D]
    environment:
      YBUS_URL: http://service:8000
      YBUS_TOKEN: ${YBUS_TOKEN:?set YBUS_TOKEN to a secret}
    healthcheck:
      disable: true
    depends_on:
      service:
        condition: service_healthy
    init: true
    restart: unless-stopped

volumes:
  redis-data:
