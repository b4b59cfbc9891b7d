"""Plays a user's device: follows a service through `watch`, and calls its counter without ever retrying.

It prints each change of instance, and a summary once the user has been released. It exits 1 if a call failed, or if a
count was not one more than the last. Unlike the counter, it needs the dasdec package.
"""

import argparse
import asyncio
import http.client
import json
import os
import sys
from contextlib import aclosing
from dataclasses import dataclass

from dasdec.client import CallError, Client, State

CALL_TIMEOUT_S = 20


@dataclass
class Tally:
    calls: int = 0
    failed: int = 0
    miscounted: int = 0
    instances: int = 0


def add_one(endpoint: str) -> tuple[int, str]:
    connection = http.client.HTTPConnection(endpoint, timeout=CALL_TIMEOUT_S)
    try:
        connection.request("POST", "/")
        response = connection.getresponse()
        if response.status != 200:
            raise http.client.HTTPException(f"HTTP {response.status} {response.reason}")
        answer = json.load(response)
        return answer["count"], answer["datacenter"]
    finally:
        connection.close()


class Device:
    def __init__(self, service: str, interval_s: float) -> None:
        self._service = service
        self._interval_s = interval_s
        self._endpoint: str | None = None

    async def run(self, client: Client) -> Tally:
        watching = asyncio.create_task(self._watch(client))
        tally, last_count, last_endpoint = Tally(), None, None
        while not watching.done():
            if endpoint := self._endpoint:
                tally.calls += 1
                try:
                    count, datacenter = await asyncio.to_thread(add_one, endpoint)
                except (OSError, http.client.HTTPException) as error:
                    tally.failed += 1
                    self._say(f"a call to {endpoint} failed: {error}")
                else:
                    if last_count is not None and count != last_count + 1:
                        tally.miscounted += 1
                        self._say(f"the count went from {last_count} to {count}")
                    if endpoint != last_endpoint:
                        tally.instances += 1
                        self._say(f"count {count} from {datacenter} ({endpoint})")
                    last_count, last_endpoint = count, endpoint
            await asyncio.sleep(self._interval_s)
        await watching
        self._say(", ".join(f"{number} {what}" for what, number in vars(tally).items()))
        return tally

    async def _watch(self, client: Client) -> None:
        async with aclosing(client.follow(self._service)) as placements:
            async for placement in placements:
                if not placement.attached:
                    return
                # A new PoA has no endpoint to tell until the handover reaches it, and the old one still serves.
                if placement.endpoint or placement.state is not State.PENDING:
                    self._endpoint = placement.endpoint

    def _say(self, text: str) -> None:
        print(f"{self._service}: {text}", flush=True)


async def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("services", nargs="+", metavar="SERVICE")
    parser.add_argument("--target", default=os.environ.get("DASDEC_TARGET", "127.0.0.1:7700"))
    parser.add_argument("--tls-dir", default=os.environ.get("DASDEC_TLS_DIR"))
    parser.add_argument("--interval-s", type=float, default=0.05, help="the pause between calls")
    options = parser.parse_args()
    async with Client(options.target, tls_dir=options.tls_dir) as client:
        tallies = await asyncio.gather(*(Device(name, options.interval_s).run(client) for name in options.services))
    return int(any(tally.failed or tally.miscounted for tally in tallies))


if __name__ == "__main__":
    try:
        sys.exit(asyncio.run(main()))
    except (CallError, ValueError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
