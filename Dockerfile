# CPU:   docker build -t jaxde .
# CUDA:  docker build -t jaxde --build-arg EXTRA=cuda13 .    (run it with --gpus all)
FROM python:3.13-slim
ARG EXTRA=
COPY pyproject.toml README.md /src/
COPY jaxde /src/jaxde
RUN pip install --no-cache-dir "/src${EXTRA:+[$EXTRA]}" && useradd --create-home jaxde
USER jaxde
WORKDIR /home/jaxde
ENTRYPOINT ["jaxde"]
CMD ["reproduce", "tvrdik2007", "--algorithms", "debr18,der9,debest9,deradp3,der", "--dims", "2,5,10"]
