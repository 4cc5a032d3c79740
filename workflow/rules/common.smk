from smartem_lib.pipeline.session import FINISHED_VARIABLE, Session
from smartem_lib.pipeline.stages import STAGES
from smartem_lib.pipeline.targets import TARGETS

session = Session.of(workflow, config)
settings = session.project.config
config.update(settings.model_dump(mode="json"))


envvars:
    FINISHED_VARIABLE,
