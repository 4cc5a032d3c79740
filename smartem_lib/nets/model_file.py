"""Model files: safetensors that hold the weights, the ONNX graph and a model card."""

from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, Field, ValidationError, model_validator
from safetensors import SafetensorError, safe_open

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import check_version, resolved

FORMAT_VERSION = 6
GRAPH_KEY = "onnx_graph"
INT8_GRAPH_KEY = "onnx_int8_graph"

_STARTERS = Path(__file__).parent / "weights"


class Step(BaseModel, defer_build=True):
    """One step of processing, as bioimage.io names it. Axes are the letters of `bczyx`."""

    id: str
    arguments: dict[str, Any] = {}


class Interface(BaseModel, defer_build=True):
    """How to call a network that was trained elsewhere."""

    input_axes: str
    output_axes: str
    """Letters of `bczyx`, for batch, channel and space."""
    input_channels: int = 1
    """Each gets the same image."""
    sizes: tuple[tuple[int, int], tuple[int, int]]
    """Along y and x: the least size that it takes, and the step to further ones, or 0."""
    shrink_px: tuple[int, int] = (0, 0)
    """By how much its output is smaller, on each side."""
    halo_px: int = 0
    """How far in from there its output is spoilt by the edge."""
    black_and_white: tuple[float, float] = (0, 1)
    """Its values for a membrane's dark and for the brightest, before the preprocessing."""
    preprocessing: list[Step] = []
    postprocessing: list[Step] = []
    """It ends with probabilities."""
    channels: list[int] = [0]
    """Of the output. Affinities take those along z, y and x."""
    is_inverse: bool = False
    section_step: int = Field(1, ge=1)
    """For how many sections, in the middle of those that it sees, one answer is good."""


class ModelCard(BaseModel, defer_build=True):
    format_version: int = 1
    role: str
    """What it predicts, such as `borders` or `errors`."""
    family: Literal["unet", "reference", "transformer", "imported", "trees"] = "unet"
    architecture: dict[str, Any]
    """Arguments of the network's class."""
    side_multiple: int
    pixel_nm: float
    """Images are resampled to this."""
    sections: tuple[int, ...] = (0,)
    """The sections that it sees, counted from the one that it predicts."""
    clahe: bool = False
    noise_lag_px: int = Field(1, ge=1, le=8)
    """How far apart the pixels lie from which its noise input is measured."""
    has_int8: bool = False
    """The file also holds the network in 8-bit integers, which is what a CPU runs."""
    interface: Interface | None = None
    """Only an imported network has one."""
    correction: tuple[float, float] | None = None
    """For trees: the slope and the offset that are applied to their logit."""
    trained_on: str
    steps: int

    @property
    def section_step(self) -> int:
        """How many sections one run of it serves."""
        return self.interface.section_step if self.interface else 1

    @model_validator(mode="after")
    def _note_version(self) -> Self:
        """A release that does not know a feature has to refuse the file."""
        needed = 4 if self.interface else 3 if self.has_int8 else 2 if self.noise_lag_px != 1 else 1
        needed = 6 if self.correction else 5 if self.family == "trees" else needed
        self.format_version = max(self.format_version, needed)
        return self


class ModelFile(NamedTuple):
    path: Path
    role: str
    """What it has to predict."""


def reference_card(role: str, pixel_nm: float = 4, clahe: bool = False) -> ModelCard:
    planes = 2 if role == "borders" else 1
    return ModelCard(
        role=role,
        family="reference",
        architecture={"inputs": planes, "outputs": planes},
        side_multiple=16,
        pixel_nm=pixel_nm,
        clahe=clahe,
        trained_on="not known: a checkpoint of the reference SmartEM",
        steps=0,
    )


def is_checkpoint(path: Path) -> bool:
    return path.suffix.lower() in (".pth", ".pt")


def starter_path(name: str) -> Path:
    return _STARTERS / f"{name}.safetensors"


def chosen_model(folder: Path, configured: str | None, starter: str, role: str) -> ModelFile:
    """The file that a setting names, or else a starter model."""
    return ModelFile(resolved(folder, configured) if configured else starter_path(starter), role)


def read_card(path: Path, role: str | None = None, trainable: bool = False) -> ModelCard:
    """Check that `path` is a model file, for `role` if one is given."""
    if not path.is_file():
        raise SmartEMError(
            f"{path}: model file not found. Correct the path, or leave the key empty to use the "
            "starter model."
        )
    if is_checkpoint(path) and role in ("borders", "errors"):
        card = reference_card(role)
    else:
        card = _stored_card(path)
    check_version(path, card.format_version, FORMAT_VERSION)
    if role and card.role != role:
        raise SmartEMError(f"{path}: predicts {card.role}, but a model for {role} is needed here.")
    if trainable and card.family in ("reference", "imported"):
        raise SmartEMError(
            f"{path}: a network from elsewhere cannot be fine-tuned here. Use it as the teacher, "
            "and start from the starter model."
        )
    return card


def _stored_card(path: Path) -> ModelCard:
    try:
        with safe_open(path, "numpy") as file:
            return ModelCard.model_validate_json((file.metadata() or {})["card"])
    except (SafetensorError, ValidationError, KeyError, OSError) as error:
        raise SmartEMError(
            f"{path}: is not a model file, or is damaged. Give a .safetensors file from training. "
            "`smartem import-model` makes one from ONNX, TorchScript or bioimage.io."
        ) from error
