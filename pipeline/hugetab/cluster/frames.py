"""The partitions of a Dask frame, as handles."""

from functools import partial
from typing import Any

from hugetab.cluster import remote, tasks


def partitions(frame: Any) -> list[tasks.Handle]:
    pieces = frame.to_delayed()
    if client := remote.active_client():
        return [remote.Remote(client, future.key, future) for future in client.compute(pieces)]
    return [tasks.submit(partial(piece.compute, scheduler="synchronous")) for piece in pieces]
