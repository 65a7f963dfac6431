# docker compose -f docker/compose.yaml up --build
x-node: &node
  image: bsa-evalue
  build: {context: .., dockerfile: docker/Dockerfile}
  volumes: ["data:/data"] # every node must see the inputs and the tables at one path

services:
  master:
    <<: *node
    command: [master]
    environment: {BSA_HOST: master}
    ports: ["127.0.0.1:8080:8080"]
  worker-1:
    <<: *node
    command: [worker, --cores, "1", --memory, 2g]
    environment: {BSA_HOST: worker-1, BSA_MASTER_HOST: master}
    depends_on: [master]
  worker-2:
    <<: *node
    command: [worker, --cores, "1", --memory, 2g]
    environment: {BSA_HOST: worker-2, BSA_MASTER_HOST: master}
    depends_on: [master]
  demo:
    <<: *node
    command: [submit, demo, --out, /data/demo]
    environment: {BSA_HOST: demo, BSA_MASTER_HOST: master}
    hostname: demo
    depends_on: [worker-1, worker-2]

volumes:
  data:
