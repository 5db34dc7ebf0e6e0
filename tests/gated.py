"""`python gated.py FOLDER STAGES ARGUMENTS…` is `hugetab ARGUMENTS…`, but it waits at each of the stages.

A stage is the name of a task that has just been sent, or of a round that has just been saved. The run makes the file
FOLDER/STAGE.reached and goes on once FOLDER/STAGE.go is there, so a test never has to catch it in time.
"""

import subprocess
import sys
import time
from pathlib import Path


class Gated(subprocess.Popen):
    def __init__(self, folder, stages, *arguments, **options):
        self.folder = folder
        command = [sys.executable, __file__, folder, ",".join(stages), *map(str, arguments)]
        super().__init__(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)

    def reach(self, stage):
        while not (self.folder / f"{stage}.reached").exists():
            assert self.poll() is None, self.communicate()[1]
            if waiting := [path.stem for path in self.folder.glob("*.reached") if self._is_at(path.stem, stage)]:
                self.kill()
                raise AssertionError(f"The run is at {waiting[0]}, and has skipped {stage}.")
            time.sleep(0.02)

    def _is_at(self, other, wanted):
        return other != wanted and not (self.folder / f"{other}.go").exists()

    def release(self, stage):
        (self.folder / f"{stage}.go").touch()


def main(folder, stages, *arguments):
    from hugetab.cluster import remote
    from hugetab.saved import Saved
    from hugetab_flows import cli

    def wait(stage):
        if stage in stages.split(","):
            Path(folder, f"{stage}.reached").touch()
            deadline = time.monotonic() + 600
            while not Path(folder, f"{stage}.go").exists() and time.monotonic() < deadline:
                time.sleep(0.02)

    def record(self, name, state):
        plain_record(self, name, state)
        wait(name)

    def send(client):
        names = {key[0].rpartition("-")[0] for key in remote._unsent[client].tasks} if client in remote._unsent else ()
        plain_send(client)
        for name in names:
            wait(name)

    plain_record, Saved.record = Saved.record, record
    plain_send, remote._send = remote._send, send
    sys.argv[1:] = arguments
    cli.main()


if __name__ == "__main__":
    main(*sys.argv[1:])
