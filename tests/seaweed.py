"""A real S3 server, on loopback alone."""

import json
import subprocess
import time
import uuid
from contextlib import ExitStack, contextmanager

from dasdec.folders.bucket import Bucket
from dasdec.folders.objects import ArchiveError
from dasdec.local.ports import reserve
from dasdec.model.archive import BucketSettings

CREDENTIALS = {"AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": "a-secret-for-tests"}
BUCKET = "folders"
_PARTS = ("master", "volume", "filer", "s3")


class Seaweed:
    def __init__(self, program, folder, ports):
        self._program, self._folder, self._ports = program, folder, ports
        self.endpoint = f"http://127.0.0.1:{ports['s3.port']}"
        keys = dict(zip(("accessKey", "secretKey"), CREDENTIALS.values(), strict=True))
        identity = {"name": "tester", "credentials": [keys], "actions": ["Admin", "Read", "List", "Write"]}
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))

    def settings(self):
        """Of a place that nobody has used."""
        return BucketSettings(BUCKET, f"tests/{uuid.uuid4().hex}", self.endpoint, "us-east-1")

    def start(self):
        """The credentials must be in the environment. An administrator's first write makes the bucket."""
        flags = {"ip": "127.0.0.1", "ip.bind": "127.0.0.1", "dir": ".", "master.telemetry": "false", **self._ports}
        flags |= {"s3": "true", "s3.config": "s3.json", "s3.port.iceberg": 0, "master.volumeSizeLimitMB": 256}
        flags |= {"volume.max": 64, "volume.minFreeSpace": 0, "master.peers": "none"}
        flags |= {"filer.localSocket": "filer.sock", "s3.localSocket": "s3.sock"}
        command = [self._program, "-logtostderr", "server", *(f"-{key}={value}" for key, value in flags.items())]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)
        for _ in range(600):
            try:
                return Bucket(self.settings(), "probe").put("probe", bytes(100_000))
            except ArchiveError as error:
                failure = error
                assert self._process.poll() is None, (self._folder / "log").read_text()[-2000:]
                time.sleep(0.2)
        raise failure

    def stop(self):
        self._process.kill()
        self._process.wait()


@contextmanager
def seaweed(program, folder):
    names = [f"{part}.{port}" for part in _PARTS for port in ("port", "port.grpc")]
    with ExitStack() as stack:
        ports = [address.rpartition(":")[2] for address in reserve(len(names), 0, stack)]
        server = Seaweed(program, folder, dict(zip(names, ports, strict=True)))
        stack.callback(server.stop)
        server.start()
        yield server
