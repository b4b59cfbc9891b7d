ARG BASE_IMAGE=python:3.12-slim

# The dependencies have a layer of their own, which only a change to their list rebuilds.
FROM ${BASE_IMAGE} AS list
COPY pyproject.toml /
RUN python -c "import tomllib; project = tomllib.load(open('/pyproject.toml', 'rb'))['project']; \
print(*project['dependencies'], *project['optional-dependencies']['kubernetes'], \
*project['optional-dependencies']['s3'], sep='\n')" > /requirements.txt

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
WORKDIR /source
COPY --from=list /requirements.txt ./
COPY constraints.txt ./
RUN python -m venv --without-pip /opt/dasdec \
 && python -m pip --python /opt/dasdec/bin/python install --constraint constraints.txt --requirement requirements.txt

FROM build AS package
COPY pyproject.toml README.md ./
COPY services services
RUN python -m pip --python /opt/dasdec/bin/python install --no-deps --prefix /package .

FROM ${BASE_IMAGE}
COPY --from=build /opt/dasdec /opt/dasdec
COPY --from=package /package /opt/dasdec
ENV PATH=/opt/dasdec/bin:$PATH PYTHONUNBUFFERED=1
USER 65532:65532
ENTRYPOINT ["dasdec"]
CMD ["--help"]
