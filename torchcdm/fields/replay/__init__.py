"""Run a field's operations again, without the user's Python."""

from torchcdm.fields.replay.recording import Call, Recorder
from torchcdm.fields.replay.tape import Replay, replayed

__all__ = ["Call", "Recorder", "Replay", "replayed"]
