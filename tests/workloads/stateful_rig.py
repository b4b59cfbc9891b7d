"""A host's stateful runs, driven as the protocol would drive them."""

from tests.workloads.rig import Reports, launch_of, until

from dasdec.folders.shelf import Shelf
from dasdec.protocol.messages import RunState
from dasdec.workloads.pool import Pool
from dasdec.workloads.stateful import StatefulRuns


class Host:
    def __init__(self, config, folder, open_runner):
        self.shelf, self.reports = Shelf(folder / "folders"), Reports()
        for lineage in range(3):
            self.shelf.path_of(lineage)
        self.prepared, self.stopped = [], []
        self.pool = Pool(config, folder, lambda: self.shelf, open_runner, self._report)
        self.runs = StatefulRuns(self.pool, self._report, self.prepared.append, self.stopped.append)

    def _report(self, run, state, detail):
        self.reports(run, state, detail)
        self.runs.on_report(run, state)

    def launch(self, run, service="alice"):
        launch = launch_of(run, service)
        self.runs.launch(launch._replace(row=launch.row._replace(stateful=True)))

    async def open(self, run, lineage):
        self.runs.open(run, lineage)
        return await self.reports.next(run, RunState.READY)

    async def close(self, run, lineage):
        self.stopped.clear()
        self.runs.close(run, lineage)
        await until(lambda: run in self.stopped)

    def halt(self, run):
        self.runs.forget(run)
        self.pool.halt(run)

    async def warm_up(self):
        self.pool.set_open(True)
        return (await until(lambda: self.pool.ready_spares("app")))[0]

    async def stop(self, *, to_restart=False):
        if to_restart:
            self.pool.keep_running()
        await self.runs.stop()
        await self.pool.stop()
