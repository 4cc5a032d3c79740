"""From active zones to the connectome."""

from smartem_lib.config import Config
from smartem_lib.pipeline.costs import (
    TABLES,
    Cost,
)
from smartem_lib.pipeline.plan import Plan
from smartem_lib.pipeline.stage import Job, Outcome, Stage, batch_record, stack_record, table_files
from smartem_lib.pipeline.stages.neurons import Edits, JoinNeurons
from smartem_lib.pipeline.stages.register import CreatesVolumes
from smartem_lib.pipeline.stages.render import rendered


class CreateZones(CreatesVolumes):
    """The empty volume of active zones."""

    rule, record, volumes = "create_zones", stack_record("create_zones"), ("zones",)


class PredictZones(Stage):
    """The probability of an active zone, from the aligned fused images."""

    rule, record = "active_zones", batch_record("zones")
    cost = Cost(60, runs_networks=True)

    def __init__(self, plan: Plan, batch: str) -> None:
        self.planes, self.context = plan.planes(batch), plan.context(batch)
        self.inputs = [*CreateZones.files(plan.config), *rendered(plan, self.context)]
        self.model = plan.model("synapses")

    def run(self, job: Job) -> None:
        from smartem_lib.connectome.synapses import predict_zones
        from smartem_lib.segment.slabs import SlabNetwork
        from smartem_lib.store.volume import Volume

        network = SlabNetwork(
            *self.model.value, [Volume(job.results.volume("fused"))], self.context
        )
        predict_zones(job.results, network, self.planes, job.workers)


class FindSynapses(Stage):
    """Connected active zones, and the supervoxels on their two sides."""

    rule, record = "find_synapses", stack_record("find_synapses")
    cost = Cost(55, bytes_per_px=0.02, runs_networks=True)

    def __init__(self, plan: Plan) -> None:
        settings = plan.config.synapses
        self.inputs = plan.records(PredictZones, plan.usable())
        self.planes, self.model = plan.planes(), plan.model("partners")
        self.threshold, self.min_volume_nm3 = settings.threshold, settings.min_volume_nm3
        self.min_depth_nm = settings.min_depth_nm

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return ["results/graph/synapses.parquet", "results/graph/sites.parquet"]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.connectome.synapses import SynapseFinder
        from smartem_lib.segment.slabs import SlabNetwork
        from smartem_lib.store.tables import write_parts, write_table
        from smartem_lib.store.volume import Volume

        fused, zones, supervoxels = (
            Volume(job.results.volume(name)) for name in ("fused", "zones", "supervoxels")
        )
        partners = SlabNetwork(*self.model.value, [fused], self.planes), supervoxels
        finder = SynapseFinder(
            zones, self.threshold, self.min_volume_nm3, partners, self.min_depth_nm
        )
        synapses, sites = finder.find(job.results, self.planes, job.workers)
        write_table(job.results.graph("synapses"), synapses)
        write_parts(job.results.graph("sites"), sites)
        return {"synapses": len(synapses)}


class ConnectNeurons(Stage):
    """Give each synapse its two neurons, and count the connections."""

    rule, record = "connectome", stack_record("connectome")
    cost = TABLES

    def __init__(self, plan: Plan) -> None:
        self.inputs = [FindSynapses.record, JoinNeurons.record]
        self.min_per_connection = plan.config.synapses.min_per_connection
        self.edits = Edits.of(plan)

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        tables = table_files("tables/synapses", "tables/partners", "tables/connections")
        return [*tables, "results/tables/connectome.graphml"]

    def run(self, job: Job) -> Outcome:
        from smartem_lib.connectome.connections import publish_connectome

        edits = self.edits.placed(job, "reject", "turn")
        return {"figures": publish_connectome(job.results, self.min_per_connection, edits)}


class RankErrors(Stage):
    """The likeliest errors of the neurons, for a proofreader to step through."""

    rule, record = "rank_errors", stack_record("rank_errors")
    cost = Cost(2, 1, bytes_per_px=0.02, section_bytes_per_px=0.4)

    def __init__(self, plan: Plan) -> None:
        self.inputs = [JoinNeurons.record, *connectome_files(plan)]
        self.with_synapses = plan.config.synapses.enabled

    @classmethod
    def outputs(cls, config: Config) -> list[str]:
        return table_files("tables/queue")

    def run(self, job: Job) -> None:
        from smartem_lib.connectome.queue import rank_errors, with_places
        from smartem_lib.store.tables import load_table, publish_table

        synapses = load_table(job.results.table("synapses")) if self.with_synapses else None
        queue = rank_errors(job.results, synapses, job.workers)
        publish_table(job.results.table("queue"), with_places(job.results, queue))


def connectome_files(plan: Plan) -> list[str]:
    return ConnectNeurons.files(plan.config) if plan.config.synapses.enabled else []
