# cloche bake examples/bake/dev.yaml
# cloche run --rm --snapshot dev -v .:/app -- python3 -m pytest
name: dev
image: python:3.12-slim
resources: { cpus: 2, memory: 1G }
workdir: /app
env:
  PIP_ROOT_USER_ACTION: ignore
labels:
  purpose: tests
setup:
  - { from: requirements.txt, to: /app/ }
  - cmd: pip
    args: [install, --no-cache-dir, -r, requirements.txt]
    description: Install the Python packages
