# Written by `nashmesh split`, which may replace it.
#   docker compose up                          solve; the observer prints the result
#   NASHMESH_ALGORITHM=sprg docker compose up  with another algorithm
#   docker compose --profile web up            with a live page on 127.0.0.1:8080

x-nashmesh: &nashmesh
  image: "nashmesh:local"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  pull_policy: never
  environment:
    NASHMESH_BROKER: "mqtt://broker:1883"
    NASHMESH_ALGORITHM: null
    NASHMESH_TOLERANCE: null
    NASHMESH_MAX_ITERATIONS: null
    NASHMESH_SEED: null
    NASHMESH_EXACT: null
    NASHMESH_LOG_FORMAT: null
  depends_on:
    broker:
      condition: service_healthy
services:
  broker:
    image: "${NASHMESH_BROKER_IMAGE:-eclipse-mosquitto:2.0}"
    restart: unless-stopped
    volumes:
    - type: bind
      source: "./broker/mosquitto.conf"
      target: "/mosquitto/config/mosquitto.conf"
      read_only: true
    healthcheck:
      test: [CMD, sh, "-c", "cat /proc/net/tcp* | grep -q ':075B 0*:0000 0A'"]
      interval: "2s"
      timeout: "5s"
      retries: 30
  c01:
    <<: *nashmesh
    build:
      context: "."
      dockerfile: "agent/Dockerfile"
    pull_policy: build
    restart: "on-failure:20"
    command: [agent, "/player/c01.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c01.toml"
      target: "/player/c01.toml"
      read_only: true
  c02:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c02.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c02.toml"
      target: "/player/c02.toml"
      read_only: true
  c03:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c03.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c03.toml"
      target: "/player/c03.toml"
      read_only: true
  c04:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c04.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c04.toml"
      target: "/player/c04.toml"
      read_only: true
  c05:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c05.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c05.toml"
      target: "/player/c05.toml"
      read_only: true
  c06:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c06.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c06.toml"
      target: "/player/c06.toml"
      read_only: true
  c07:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c07.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c07.toml"
      target: "/player/c07.toml"
      read_only: true
  c08:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c08.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c08.toml"
      target: "/player/c08.toml"
      read_only: true
  c09:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c09.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c09.toml"
      target: "/player/c09.toml"
      read_only: true
  c10:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c10.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c10.toml"
      target: "/player/c10.toml"
      read_only: true
  c11:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c11.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c11.toml"
      target: "/player/c11.toml"
      read_only: true
  c12:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c12.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c12.toml"
      target: "/player/c12.toml"
      read_only: true
  c13:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c13.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c13.toml"
      target: "/player/c13.toml"
      read_only: true
  c14:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c14.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c14.toml"
      target: "/player/c14.toml"
      read_only: true
  c15:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c15.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c15.toml"
      target: "/player/c15.toml"
      read_only: true
  c16:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c16.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c16.toml"
      target: "/player/c16.toml"
      read_only: true
  c17:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c17.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c17.toml"
      target: "/player/c17.toml"
      read_only: true
  c18:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c18.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c18.toml"
      target: "/player/c18.toml"
      read_only: true
  c19:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c19.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c19.toml"
      target: "/player/c19.toml"
      read_only: true
  c20:
    <<: *nashmesh
    restart: "on-failure:20"
    command: [agent, "/player/c20.toml", "--state", "/state/agent", "--container"]
    volumes:
    - type: bind
      source: "./coordinator_free_config/players/c20.toml"
      target: "/player/c20.toml"
      read_only: true
  observer:
    <<: *nashmesh
    command: [watch, "--live", "--out=/results", "--timeout=300"]
  web:
    <<: *nashmesh
    command: [watch, "--web", "--host=0.0.0.0"]
    profiles: [web]
    networks: [default, outside]
    ports: ["127.0.0.1:${NASHMESH_PORT:-8080}:8080"]
networks:
  default:
    internal: true
  outside: {}
