"""A server that speaks Ollama's API and keeps a device's pace, with no model behind it."""

from lmedge_lab.standin.script import Answer, Fault, Hold, Replay
from lmedge_lab.standin.server import StandIn

__all__ = ["Answer", "Fault", "Hold", "Replay", "StandIn"]
