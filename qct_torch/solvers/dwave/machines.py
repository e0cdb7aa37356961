"""D-Wave's hybrid solver, and its quantum annealers through a clique embedding."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from qct_torch.checks import positive, whole
from qct_torch.solvers.dwave.journal import Entry
from qct_torch.solvers.dwave.paid import PaidSolver, Reply

if TYPE_CHECKING:
    import dimod


class HybridSolver(PaidSolver):
    """The keys of conf/solver/dwave_hybrid.yaml."""

    def __init__(self, *, time_limit: float | None, **options: Any) -> None:
        super().__init__(**options)
        self.time_limit = None if time_limit is None else positive("time_limit", time_limit)
        self.parameters = {"time_limit": self.time_limit}

    def connect(self) -> int:
        from dwave.system import LeapHybridSampler

        self.leap.connect(LeapHybridSampler, self.time_limit or 0)
        limits = self.leap.sampler.properties
        # A dense model of n variables has n(n + 1)/2 biases.
        dense = (math.isqrt(8 * int(limits["maximum_number_of_biases"]) + 1) - 1) // 2
        most = min(dense, int(limits["maximum_number_of_variables"]))
        return min(most, self.wanted_variables or most)

    def least_seconds(self, variables: int) -> float:
        limits = self.leap.sampler.properties
        least = float(np.interp(variables, *np.transpose(limits["minimum_time_limit"])))
        most = 3600 * limits["maximum_time_limit_hrs"]
        if self.time_limit is not None and not least <= self.time_limit <= most:
            raise ValueError(
                f"time_limit={self.time_limit:g} does not suit {variables} variables, for which "
                f"{self.leap.sampler.solver.name} takes {math.ceil(100 * least) / 100:g} to "
                f"{most:g} s. solver.time_limit=null asks for the least."
            )
        return self.time_limit or least

    def upload(self, model: "dimod.BinaryQuadraticModel") -> None:
        with model.to_file(version=2) as file:
            self._uploaded = self.leap.sampler.solver.upload_bqm(file).result()

    def submit(self, model: "dimod.BinaryQuadraticModel", entry: Entry) -> "dimod.SampleSet":
        options = {"time_limit": self.least_seconds(model.num_variables), "label": entry.label}
        return self.leap.sampler.solver.sample_bqm(self._uploaded, **options).sampleset

    def read(
        self, samples: "dimod.SampleSet", model: "dimod.BinaryQuadraticModel", entry: Entry
    ) -> Reply:
        # A missing time must not cost the user an answer that is paid for.
        return Reply(samples, *(samples.info.get(key, 0) for key in Reply._fields[1:]))


class QpuSolver(PaidSolver):
    """The keys of conf/solver/dwave_qpu.yaml.

    Ocean's DWaveCliqueSampler does the same, but cannot decode a problem that it did not submit.
    """

    def __init__(
        self, *, reads: int, annealing_time: float, chain_strength: float, **options: Any
    ) -> None:
        super().__init__(**options)
        self.anneal = {
            "num_reads": whole("reads", reads),
            "annealing_time": positive("annealing_time", annealing_time),
        }
        self.chain_strength = positive("chain_strength", chain_strength)
        self.parameters = self.anneal | {"chain_strength": self.chain_strength}

    def connect(self) -> int:
        from dwave.system import DWaveSampler
        from minorminer.busclique import busgraph_cache

        self.leap.connect(DWaveSampler)
        chip = self.leap.sampler
        for name, key in (("reads", "num_reads"), ("annealing_time", "annealing_time")):
            least, most = chip.properties[f"{key}_range"]
            if not least <= self.anneal[key] <= most:
                raise ValueError(
                    f"{name} must be from {least:g} to {most:g} on {chip.solver.name}, "
                    f"got {self.anneal[key]:g}"
                )
        self._cliques = busgraph_cache(chip.to_networkx_graph())
        self._chains: dict[int, list[list[int]]] = {}
        largest = len(self._cliques.largest_clique())
        if self.wanted_variables and self.wanted_variables > largest:
            raise ValueError(
                f"max_variables={self.wanted_variables} cannot be embedded: {chip.solver.name} "
                f"holds {largest} fully connected variables. Set solver.max_variables to at most "
                "that, or to null, and a larger round is solved in blocks; or use "
                "solver=dwave_hybrid or solver=anneal."
            )
        return self.wanted_variables or largest

    def chains(self, variables: int) -> list[list[int]]:
        if variables not in self._chains:
            embedding = self._cliques.find_clique_embedding(variables)
            self._chains[variables] = [list(embedding[index]) for index in range(variables)]
        return self._chains[variables]

    def least_seconds(self, variables: int) -> float:
        qubits = sum(map(len, self.chains(variables)))
        try:
            access = self.leap.sampler.solver.estimate_qpu_access_time(qubits, **self.anneal)
        except (KeyError, ValueError):  # the chip has no timing model that this client knows
            access = math.prod(self.anneal.values())
        most = self.leap.sampler.properties.get("problem_run_duration_range", [0, math.inf])[1]
        if access > most:
            raise ValueError(
                f"A call would take {access / 1e6:.3g} s, and {self.leap.sampler.solver.name} "
                f"allows {most / 1e6:g} s. Lower solver.reads or solver.annealing_time."
            )
        return float(access) / 1e6

    def submit(self, model: "dimod.BinaryQuadraticModel", entry: Entry) -> "dimod.SampleSet":
        from dwave.embedding import embed_bqm
        from dwave.embedding.chain_strength import uniform_torque_compensation

        chip = self.leap.sampler
        strength = partial(uniform_torque_compensation, prefactor=self.chain_strength)
        embedded = embed_bqm(
            _spins(model), _embedding(entry), chip.adjacency, chain_strength=strength
        )
        return chip.sample(embedded, label=entry.label, **self.anneal)

    def read(
        self, samples: "dimod.SampleSet", model: "dimod.BinaryQuadraticModel", entry: Entry
    ) -> Reply:
        from dwave.embedding import unembed_sampleset

        timing = samples.info.get("timing", {})
        access = timing.get("qpu_access_time", 0)
        overheads = ("qpu_access_overhead_time", "post_processing_overhead_time")
        run_time = access + sum(timing.get(key, 0) for key in overheads)
        unembedded = unembed_sampleset(samples, _embedding(entry), _spins(model))
        return Reply(unembedded, run_time, access, access)


def _spins(model: "dimod.BinaryQuadraticModel") -> "dimod.BinaryQuadraticModel":
    import dimod

    return model.change_vartype(dimod.SPIN, inplace=False)


def _embedding(entry: Entry) -> dict[int, list[int]]:
    return dict(enumerate(entry.chains or []))
