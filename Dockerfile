# One image for the head, the workers and the runner. Any base with Python 3.11 or newer will do.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE} AS dependencies

ENV PATH=/opt/hertzfleet/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/hertzfleet

# The dependencies get a layer of their own, so that a change to the code rebuilds quickly.
WORKDIR /src
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/hertzfleet \
    && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > requirements.txt \
    && pip install --quiet --constraint constraints.txt --requirement requirements.txt

FROM dependencies

# Two runs of one slot compile the kernels for this kind of CPU. Any user may add to their cache.
COPY . ./
RUN pip install --quiet --no-deps . \
    && slot="hertzfleet run ieee37 --backend inline --set time.slots=1" \
    && $slot --out /tmp/runs/ramps \
    && $slot --out /tmp/runs/no-ramps --set fleet.file= --set fleet.count=3 \
    && rm -r /tmp/runs \
    && chmod -R a+rwX $NUMBA_CACHE_DIR \
    && useradd --create-home --uid 1000 hertzfleet \
    && install --directory --owner hertzfleet /work

USER 1000
WORKDIR /work
ENTRYPOINT ["hertzfleet"]
