FROM python:3.11-slim-bookworm

# The compiler is used at run time, to build the site's model for the fast path.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /usr/src/softsensor
COPY pyproject.toml constraints.txt README.md ./
COPY estimators estimators
COPY gateway gateway
COPY site_configs site_configs
RUN python -m venv /opt/softsensor \
    && /opt/softsensor/bin/pip install --no-cache-dir --constraint constraints.txt .

RUN useradd --system --uid 10001 --home-dir /var/lib/softsensor --create-home softsensor
ENV STATE_DIRECTORY=/var/lib/softsensor CACHE_DIRECTORY=/var/lib/softsensor/cache
USER 10001
WORKDIR /var/lib/softsensor
VOLUME /var/lib/softsensor

ENTRYPOINT ["/opt/softsensor/bin/softsensor"]
CMD ["run", "/etc/softsensor/site.toml"]
