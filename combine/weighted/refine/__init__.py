"""The refine method. `loop` tells the story; the other files are its parts."""

from combine.weighted.refine.loop import refine

__all__ = ["refine"]
