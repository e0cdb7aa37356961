"""Lightning's Fabric, for a run on a GPU, in a cluster or in several processes."""

from collections.abc import Mapping
from datetime import timedelta
from functools import partial
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.strategies import DDPStrategy

from qct_torch.learning.trainer import quiet, unusable_options
from qct_torch.runs.cluster import environment

# A process that has not come by then was never started.
_TIME_TO_JOIN = timedelta(minutes=10)


class _Strategy(DDPStrategy):
    @property
    def root_device(self) -> torch.device:
        """A launcher may put more processes on a node than each was given devices."""
        devices = self.parallel_devices or []
        return devices[self.local_rank % len(devices)]


def make_fabric(settings: Mapping[str, Any]) -> tuple[Fabric, bool]:
    """The Fabric, and whether it starts processes itself, as it does without srun and torchrun."""
    devices, nodes = settings["devices"], settings["num_nodes"]
    fabric = partial(Fabric, accelerator=settings["accelerator"])
    with quiet(), unusable_options():
        local = fabric(devices=devices, plugins=[LightningEnvironment()])
    count = local.world_size
    cluster = environment(count, nodes)
    if not isinstance(cluster, LightningEnvironment):
        nodes = cluster.world_size() // count
        if devices == 1 and local.device.type == "cuda":
            devices = [cluster.local_rank() % torch.cuda.device_count()]
    # Only Python objects are exchanged, and NCCL would refuse processes that share a GPU.
    shared = _Strategy(process_group_backend="gloo", timeout=_TIME_TO_JOIN)
    starts_them = count > 1 and not cluster.creates_processes_externally
    with quiet(), unusable_options():
        strategy = shared if count * nodes > 1 else "auto"
        joined = fabric(strategy=strategy, devices=devices, num_nodes=nodes, plugins=cluster)
    return joined, starts_them
